"""Orthonormal bases and singular vectors whose derivatives stay finite at any rank.

Autograd never sees a factorization. Its factors are constants, to which terms are added that are
zero in value and carry the derivatives, exactly up to the third order.
"""

from __future__ import annotations

from torchsketch.backends import (
    Array,
    adjoint,
    adjoint_times,
    backend_of,
    identity,
    matmul,
    namespace,
    outside_of,
    unit_scale,
)
from torchsketch.linalg._cutoff import NOISE_EPS
from torchsketch.linalg._pinv import pinv


def noise_level(A: Array) -> float:
    """The relative size below which singular values of a computed matrix mean nothing."""
    return backend_of(A).eps(A.dtype) * max(NOISE_EPS, min(A.shape[-2:]))


def variation(x: Array) -> Array:
    """Zero, with the derivatives of `x`."""
    return x - backend_of(x).constant(x)


def finite_constant(A: Array) -> Array:
    """A without derivatives, and with zeros for items on which a factorization could fail."""
    backend = backend_of(A)
    xp, A = backend.xp, backend.constant(A)
    with backend.quietly():
        if backend.is_readable(A) and bool(xp.isfinite(xp.sum(A))):
            return A
    return xp.where(xp.isnan(unit_scale(A)), xp.zeros_like(A), A)


def constant_svd(A: Array) -> tuple[Array, Array, Array]:
    return backend_of(A).svd(finite_constant(A))


def perturbed(Q: Array, change: Array) -> Array:
    """Q + change, kept orthonormal by a Newton-Schulz step. `change` is zero in value."""
    moved = Q + change
    return moved - matmul(moved, variation(adjoint_times(moved, moved))) / 2


def orthonormal_basis(Y: Array) -> Array:
    """Orthonormal columns whose span contains that of Y. Past its rank they are arbitrary."""
    backend = backend_of(Y)
    Q = backend.qr(finite_constant(Y))[0]
    if not backend.is_differentiated(Y) or Q.shape[-1] == Q.shape[-2]:
        return Q
    outside = outside_of(Q, variation(Y))
    return perturbed(Q, matmul(outside, pinv(adjoint_times(Q, Y), rtol=noise_level(Y))))


def leading_vectors(B: Array, U: Array, sigma: Array, count: int, *, each: bool = False) -> Array:
    """The first `count` columns of U, from the constant SVD of a B that is not tall.

    Derivatives follow the span of those columns, or with `each` the columns one by one. Where two
    singular values are equal, their vectors are arbitrary and do not turn into each other.
    """
    backend, size = backend_of(B), U.shape[-1]
    if not backend.is_differentiated(B) or (count >= size and not each) or not size:
        return U[..., :count]
    xp, scale = backend.xp, unit_scale(B)
    B, rows = B * scale, sigma[..., :, None] * scale
    columns = backend.transpose(rows)
    apart = xp.abs(columns - rows) > noise_level(B) * rows[..., :1, :]
    if not each:
        kept = xp.arange(size, device=backend.device(B)) < count
        apart = apart & (kept[:, None] != kept[None, :])
    gaps = xp.where(apart, (columns - rows) * (columns + rows), xp.full_like(rows, float("inf")))
    for _ in range(3):
        turned = adjoint_times(U, B)
        U = perturbed(U, matmul(U, variation(matmul(turned, adjoint(turned))) / gaps))
    return U[..., :count]


def selection(indices: Array, size: int, like: Array) -> Array:
    """The columns `indices` (..., k) of the identity, in the dtype of `like`."""
    backend = backend_of(like)
    places = backend.xp.arange(size, device=backend.device(like))[:, None]
    return backend.cast(places == indices[..., None, :], like.dtype)


def complement(projector: Array) -> Array:
    return identity(projector.shape[-1], projector) - projector


def count_of(mask: Array) -> Array:
    xp = namespace(mask)
    return xp.sum(xp.astype(mask, xp.int64), axis=-1)
