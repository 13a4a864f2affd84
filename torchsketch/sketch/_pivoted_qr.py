"""Batched, truncated QR with column pivoting."""

from __future__ import annotations

import numpy as np

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    adjoint,
    adjoint_times,
    backend_of,
    checked_rank,
    count_of,
    is_moderate,
    lapack_pays,
    matrices,
    nan_where_not_finite,
    on_own_device,
    pivot_rows,
    pivoted_by_lapack,
    take_columns,
    unit_scale,
)
from torchsketch.linalg import qr


def _with_unused(chosen: Array, n: int) -> Array:
    """The pivots, and then the other columns in order."""
    backend = backend_of(chosen)
    xp, rest = backend.xp, n - chosen.shape[-1]
    if not rest:
        return chosen
    used = count_of(xp.arange(n, device=backend.device(chosen))[:, None] == chosen[..., None, :])
    return xp.concat([chosen, xp.argsort(used, axis=-1, stable=True)[..., :rest]], axis=-1)


def _by_lapack(A: Array, rank: int) -> tuple[Array, Array, Array] | None:
    """Its own factors, if it is the fastest way and no derivative is wanted."""
    backend = backend_of(A)
    if backend.is_differentiated(A) or not lapack_pays(A, rank) or not is_moderate(A):
        return None
    Q, R, pivots = pivoted_by_lapack(A, wants_q=True)
    Q, R = Q[:, :rank], R[:rank]
    signs = np.where(np.diagonal(R).real < 0, -1, 1).astype(R.real.dtype)
    Q *= signs
    R *= signs[:, None]
    order = rank + np.argsort(pivots[rank:])
    R[:, rank:], pivots[rank:] = R[:, order], pivots[order]
    return backend.adopted(Q, A), backend.adopted(R, A), backend.adopted(pivots, A)


@on_own_device
def pivoted_qr(A: ArrayLike, /, rank: int | None = None) -> tuple[ArrayOut, ArrayOut, ArrayOut]:
    """QR with column pivoting, stopped after `rank` columns: ``A[..., pivots]`` is near Q R.

    Each pivot is the column farthest from the span of the earlier ones, as in LAPACK. It costs O(m
    n rank).

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Real or complex. An item that holds NaN or inf gives NaN alone.
    rank : int, optional
        How many pivots to take; by default min(m, n).

    Returns
    -------
    Q : array, shape (..., m, rank)
        Orthonormal columns.
    R : array, shape (..., rank, n)
        Upper trapezoidal.
    pivots : array of int, shape (..., n)
        The pivots, and then the unused columns in order.

    Raises
    ------
    ValueError
        If `rank` is negative, or exceeds the shorter side of A.

    Examples
    --------
    >>> from torchsketch import pivoted_qr
    >>> pivoted_qr([[1, 4, 5], [2, 3, 5]], 1)[2]
    array([2, 0, 1])
    """
    (A,), dtype = matrices(A=A)
    backend = backend_of(A)
    rank = min(A.shape[-2:]) if rank is None else checked_rank(rank, A.shape)
    with backend.quietly():
        if factors := _by_lapack(A, rank):
            Q, R, pivots = factors
        else:
            chosen = pivot_rows(adjoint(A), rank)
            pivots = _with_unused(chosen, A.shape[-1])
            # An item fails as a whole, also if a column that is not chosen is the cause.
            Q = qr(take_columns(A, chosen)).Q + nan_where_not_finite(unit_scale(A))
            R = backend.xp.triu(take_columns(adjoint_times(Q, A), pivots))
    return backend.cast(Q, dtype), backend.cast(R, dtype), pivots
