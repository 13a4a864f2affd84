"""Orthonormal bases and singular vectors whose derivatives stay finite at any rank.

Autograd never sees a factorization. Its factors are constants, to which terms are added that are
zero in value and carry the derivatives, exactly up to the third order.
"""

from __future__ import annotations

from torchsketch._core import (
    Array,
    Arrays,
    Primitive,
    adjoint,
    adjoint_times,
    backend_of,
    matmul,
    noise_level,
    outside_of,
    unit_scale,
    variation,
)
from torchsketch.linalg._factoring import QR, SVD, FactorSettings
from torchsketch.linalg._pinv import pinv

_OF_SKETCH = FactorSettings(by_batch=True)


def _constant_factors(primitive: Primitive, A: Array) -> Arrays:
    backend = backend_of(A)
    return primitive((backend.constant(A) if backend.is_differentiated(A) else A,), _OF_SKETCH)


def constant_svd(A: Array) -> Arrays:
    return _constant_factors(SVD, A)


def constant_qr(A: Array) -> Arrays:
    return _constant_factors(QR, A)


def perturbed(Q: Array, change: Array) -> Array:
    """Q + change, kept orthonormal by a Newton-Schulz step. `change` is zero in value."""
    moved = Q + change
    return moved - matmul(moved, variation(adjoint_times(moved, moved))) / 2


def orthonormal_basis(Y: Array) -> Array:
    """Orthonormal columns whose span contains that of Y. Past its rank they are arbitrary."""
    backend = backend_of(Y)
    Q = constant_qr(Y)[0]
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
    # In torch 2.5, a complex number over inf is NaN.
    factors = 1 / gaps
    for _ in range(3):
        turned = adjoint_times(U, B)
        U = perturbed(U, matmul(U, variation(matmul(turned, adjoint(turned))) * factors))
    return U[..., :count]
