"""A = CR and the four fundamental subspaces, whose shapes depend on the rank."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    adjoint,
    backend_of,
    default_rtol,
    matmul,
    matrices,
    non_negative,
    on_own_device,
    relative_error,
    selection,
    unit_scale,
    variation,
)
from torchsketch.linalg import lstsq, perturbed, pinv, svd

# Besides what the cutoff drops, C R may miss A by this much in double and in single precision.
_MOST_ERROR = 1e-9, 1e-3


class Subspaces(NamedTuple):
    """Orthonormal bases, as columns, for an m x n matrix of rank r."""

    column_space: ArrayOut  #: (..., m, r)
    row_space: ArrayOut  #: (..., n, r)
    null_space: ArrayOut  #: (..., n, n - r)
    left_null_space: ArrayOut  #: (..., m, m - r)


def _common_rank(ranks: Any) -> int:
    distinct = np.unique(ranks).tolist()
    if -1 in distinct:
        raise ValueError("A holds NaN or inf, so it has no rank; remove those entries")
    if len(distinct) > 1:
        raise ValueError(
            f"the items of A have the ranks {distinct}, so their results differ in shape; "
            "call with one item at a time"
        )
    return int(distinct[0]) if distinct else 0


def _independent_columns(A: Any, rtol: float) -> list[int] | None:
    """The first columns of a host matrix that stay independent under the cutoff."""
    if not np.isfinite(A).all():
        return None
    if not A.any():
        return []
    A = A.astype(np.result_type(A, np.float64)) / np.abs(A).max()
    size, level = min(A.shape), rtol * np.linalg.norm(A, 2)
    Q, inverse = np.zeros((len(A), size), A.dtype), np.zeros((size, size), A.dtype)
    chosen: list[int] = []
    for j, column in enumerate(A.T):
        k = len(chosen)
        if k == size:
            break
        coordinates = Q[:, :k].conj().T @ column
        residual = column - Q[:, :k] @ coordinates
        residual -= Q[:, :k] @ (Q[:, :k].conj().T @ residual)
        # Noise in the chosen columns reaches the residual multiplied by the coefficients.
        combination, length = np.append(-inverse[:k, :k] @ coordinates, 1), np.linalg.norm(residual)
        if length > level * np.linalg.norm(combination):
            Q[:, k], inverse[: k + 1, k] = residual / length, combination / length
            chosen.append(j)
    return chosen


def _require_product(A: Array, C: Array, R: Array, cutoff: float) -> None:
    backend = backend_of(A)
    A, C, R = map(backend.constant, (A, C, R))
    scale, rounding = unit_scale(A), _MOST_ERROR[backend.is_single(A.dtype)]
    error = np.max(backend.to_host(relative_error(matmul(C * scale, R), A * scale)), initial=0)
    if not error <= max(rounding, 4 * cutoff * math.sqrt(min(A.shape[-2:]))):
        raise ValueError(
            f"the first independent columns of A are so nearly dependent that C R misses A by "
            f"{error:.0e}; use cur or pivoted_qr, which choose well conditioned columns"
        )


@on_own_device
def cr_factorize(
    A: ArrayLike, /, *, rtol: float | None = None
) -> tuple[ArrayOut, ArrayOut, ArrayOut]:
    """The factorization A = CR into the first independent columns and the reduced echelon rows.

    The columns are chosen on the host, in O(m n r) for the rank r. If the spectrum decays smoothly,
    they may be so badly conditioned that no R reproduces A. `cur` and `pivoted_qr` choose well
    conditioned ones.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        All items must have one rank r.
    rtol : float, optional
        The relative cutoff that decides the rank, as in `pinv`.

    Returns
    -------
    C : array, shape (..., m, r)
        The first r independent columns of A.
    R : array, shape (..., r, n)
        The nonzero rows of the reduced echelon form of A.
    columns : array of int, shape (..., r)
        The indices of the columns in C.

    Raises
    ------
    ValueError
        If A is not finite, its items differ in rank, or C R does not reproduce it.

    Examples
    --------
    >>> from torchsketch import cr_factorize
    >>> C, R, columns = cr_factorize([[1, 4, 5], [2, 3, 5]])
    >>> R.round(6) + 0, columns
    (array([[1., 0., 1.],
           [0., 1., 1.]]), array([0, 1]))
    """
    (A,), dtype = matrices(A=A)
    backend, (*batch, _, n) = backend_of(A), A.shape
    non_negative("rtol", rtol, A)
    xp, host, cutoff = backend.xp, backend.to_host(A), default_rtol(A) if rtol is None else rtol
    chosen = [_independent_columns(host[index], cutoff) for index in np.ndindex(*batch)]
    rank = _common_rank([-1 if x is None else len(x) for x in chosen])
    columns = backend.from_host(np.array(chosen, np.int64).reshape(*batch, rank), A)
    E = selection(columns, n, A)
    C = matmul(A, E)
    R = lstsq(C, A, rtol=0, method="direct").solution
    # The zeros and ones of the echelon form are exact.
    later = xp.arange(n, device=backend.device(A)) > columns[..., None]
    free = xp.all(E == 0, axis=-1)[..., None, :]
    R = xp.where(later & free, R, adjoint(E) + variation(R))
    _require_product(A, C, R, cutoff)
    return backend.cast(C, dtype), backend.cast(R, dtype), columns


def _split(basis: Array, rank: int, A: Array, X: Array) -> tuple[Array, Array]:
    """The leading and trailing columns of a constant basis, moving with the projector A X."""
    inside, outside = basis[..., :rank], basis[..., rank:]
    if not backend_of(A).is_differentiated(A):
        return inside, outside
    change = variation(matmul(A, matmul(X, basis)))
    return perturbed(inside, change[..., :rank]), perturbed(outside, -change[..., rank:])


@on_own_device
def fundamental_subspaces(A: ArrayLike, /, *, rtol: float | None = None) -> Subspaces:
    """Orthonormal bases of the four fundamental subspaces, by a full SVD.

    Each basis is the columns of an array. Derivatives are those of the subspaces at constant rank
    r.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        All items must have one rank r.
    rtol : float, optional
        The relative cutoff that decides the rank, as in `pinv`.

    Returns
    -------
    column_space : array, shape (..., m, r)
        The range of A.
    row_space : array, shape (..., n, r)
        The range of A'.
    null_space : array, shape (..., n, n - r)
        The solutions of Ax = 0.
    left_null_space : array, shape (..., m, m - r)
        The solutions of A'y = 0.

    Raises
    ------
    ValueError
        If A is not finite, or its items differ in rank.

    Examples
    --------
    >>> from torchsketch import fundamental_subspaces
    >>> [basis.shape for basis in fundamental_subspaces([[1, 4, 5], [2, 3, 5]])]
    [(2, 2), (3, 2), (3, 1), (2, 0)]
    """
    (A,), dtype = matrices(A=A)
    backend = backend_of(A)
    X, ranks = pinv(A, rtol=rtol, return_rank=True)
    rank = _common_rank(backend.to_host(ranks))
    U, _, Vh = svd(backend.constant(A), full_matrices=True)
    columns, left_null = _split(U, rank, A, X)
    rows, null = _split(adjoint(Vh), rank, X, A)
    return Subspaces(*(backend.cast(x, dtype) for x in (columns, rows, null, left_null)))
