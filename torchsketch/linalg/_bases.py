"""Orthonormal bases and singular vectors whose derivatives stay finite at any rank.

Autograd never sees a factorization. Its factors are constants, to which terms are added that are
zero in value and carry the derivatives, exactly up to the third order.
"""

from __future__ import annotations

from torchsketch._core import (
    Array,
    Arrays,
    adjoint,
    adjoint_times,
    backend_of,
    is_moderate,
    matmul,
    noise_level,
    outside_of,
    unit_scale,
    variation,
)
from torchsketch.linalg._calling import apply
from torchsketch.linalg._operation import Operation
from torchsketch.linalg.derivatives import perturbed
from torchsketch.linalg.ops._decomposition import FactorSettings
from torchsketch.linalg.ops.eigh import EIGH
from torchsketch.linalg.ops.pinv import pinv
from torchsketch.linalg.ops.qr import QR
from torchsketch.linalg.ops.svd import SVD

_OF_SKETCH = FactorSettings(by_batch=True)
# From this many rows, and this many for each column, two products are several times faster than QR.
_LEAST_GRAM_ROWS, _LEAST_GRAM_ASPECT = 2048, 8
# An eigenvalue of a Gram matrix has a digit or two from this many eps of the largest on.
_LEAST_GRAM_EPS = 1000


def _constant_factors(operation: Operation, A: Array) -> Arrays:
    backend = backend_of(A)
    return apply(
        operation, (backend.constant(A) if backend.is_differentiated(A) else A,), _OF_SKETCH
    )


def constant_svd(A: Array) -> Arrays:
    return _constant_factors(SVD, A)


def constant_qr(A: Array) -> Arrays:
    return _constant_factors(QR, A)


def orthonormal_basis(Y: Array) -> Array:
    """Return orthonormal columns whose span contains that of Y.

    Past its rank they are arbitrary.
    """
    backend = backend_of(Y)
    Q = constant_qr(Y)[0]
    if not backend.is_differentiated(Y) or Q.shape[-1] == Q.shape[-2]:
        return Q
    outside = outside_of(Q, variation(Y))
    return perturbed(Q, matmul(outside, pinv(adjoint_times(Q, Y), rtol=noise_level(Y))))


def conditioned_basis(Y: Array) -> Array:
    """Return columns that span those of Y, and are at least roughly orthonormal.

    That is enough between two steps of a power iteration. A long Y is whitened by the eigenvectors
    of Y'Y (Stathopoulos and Wu, 2002), unless that has lost the weakest directions.
    """
    backend, (m, n) = backend_of(Y), Y.shape[-2:]
    is_long = m >= max(_LEAST_GRAM_ROWS, _LEAST_GRAM_ASPECT * n)
    if is_long and not backend.is_differentiated(Y) and is_moderate(Y):
        values, V = _constant_factors(EIGH, adjoint_times(Y, Y))
        if values[0] > _LEAST_GRAM_EPS * backend.eps(Y.dtype) * values[-1]:
            return matmul(Y, V / backend.xp.sqrt(values))
    return orthonormal_basis(Y)


def leading_vectors(B: Array, U: Array, sigma: Array, count: int, *, each: bool = False) -> Array:
    """Return the first `count` columns of U, from the constant SVD of a B that is not tall.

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
