"""Batched, truncated QR with column pivoting."""

from __future__ import annotations

from typing import Any

from torchsketch.backends import Array, adjoint, adjoint_times, backend_of, matmul
from torchsketch.formulas._checks import matrices
from torchsketch.linalg import pinv
from torchsketch.linalg._arguments import whole_number
from torchsketch.linalg._bases import (
    count_of,
    noise_level,
    orthonormal_basis,
    perturbed,
    variation,
)
from torchsketch.sketch._pivoting import pivot_rows


def checked_rank(rank: Any, shape: tuple[int, ...]) -> int:
    if whole_number("rank", rank) > min(shape[-2:]):
        raise ValueError(
            f"rank is {rank}, but A of shape {tuple(shape)} has rank at most {min(shape[-2:])}"
        )
    return int(rank)


def take_columns(A: Array, indices: Array) -> Array:
    xp = backend_of(A).xp
    places = xp.broadcast_to(indices[..., None, :], (*A.shape[:-1], indices.shape[-1]))
    return xp.take_along_axis(A, places, axis=-1)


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


def pivoted_qr(A: Any, /, rank: int | None = None) -> tuple[Array, Array, Array]:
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
        Q = Q + 0 * xp.sum(backend.constant(R), axis=(-2, -1), keepdims=True)  # NaN for a bad item
    return backend.cast(Q, dtype), backend.cast(xp.triu(R), dtype), pivots
