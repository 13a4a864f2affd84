"""Batched, truncated QR with column pivoting."""

from __future__ import annotations

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    adjoint,
    adjoint_times,
    backend_of,
    checked_rank,
    count_of,
    matmul,
    matrices,
    nan_where_not_finite,
    noise_level,
    on_own_device,
    pivot_rows,
    take_columns,
    variation,
)
from torchsketch.linalg import orthonormal_basis, perturbed, pinv


def _triangular_basis(C: Array) -> Array:
    """Q of C = QR. Its derivative turns the columns among themselves to keep R triangular."""
    backend, Q = backend_of(C), orthonormal_basis(C)
    if backend.is_differentiated(C):
        inverse = pinv(backend.constant(adjoint_times(Q, C)), rtol=noise_level(C))
        for _ in range(3):
            change = matmul(variation(adjoint_times(Q, C)), inverse)
            turn = backend.xp.tril(change, k=-1) + backend.xp.triu(backend.xp.tril(change)) / 2
            Q = perturbed(Q, matmul(Q, turn - adjoint(turn)))
    return Q


@on_own_device
def pivoted_qr(A: ArrayLike, /, rank: int | None = None) -> tuple[ArrayOut, ArrayOut, ArrayOut]:
    """A[..., pivots] ~ Q R, stopped after `rank` columns, for A (..., m, n).

    Each pivot is the column farthest from the span of the earlier ones, as in LAPACK. Returns the
    orthonormal Q (..., m, rank), the upper trapezoidal R (..., rank, n), and the permutation
    `pivots` (..., n), whose unused columns follow in order. It costs O(m n rank).

    >>> pivoted_qr([[1, 4, 5], [2, 3, 5]], 1)[2]
    array([2, 0, 1])
    """
    (A,), dtype = matrices(A=A)
    backend, n = backend_of(A), A.shape[-1]
    xp, rank = backend.xp, min(A.shape[-2:]) if rank is None else checked_rank(rank, A.shape)
    chosen = pivot_rows(adjoint(A), rank)
    used = count_of(xp.arange(n, device=backend.device(A))[:, None] == chosen[..., None, :])
    pivots = xp.concat([chosen, xp.argsort(used, axis=-1, stable=True)[..., : n - rank]], axis=-1)
    with backend.quietly():
        Q = _triangular_basis(take_columns(A, chosen))
        R = take_columns(adjoint_times(Q, A), pivots)
        Q = Q + nan_where_not_finite(xp.sum(backend.constant(R), axis=(-2, -1), keepdims=True))
    return backend.cast(Q, dtype), backend.cast(xp.triu(R), dtype), pivots
