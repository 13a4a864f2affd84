"""Approximations by a matrix's own columns and rows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from torchsketch._core import (
    Array,
    ArrayLike,
    LinearMap,
    adjoint,
    backend_of,
    checked_indices,
    checked_rank,
    common_batch,
    expand,
    matmul,
    noise_level,
    on_own_device,
    pivot_rows,
)
from torchsketch.formulas import LowRank
from torchsketch.linalg import lstsq, orthonormal_basis, pinv
from torchsketch.sketch._measure import Measurer, PowerIterations
from torchsketch.sketch._operators import SketchKind


@on_own_device
class CUR(LowRank):
    """What `cur` returns: a `LowRank` approximation C U R, which unpacks as ``C, U, R``.

    Rounding U alone spoils ``C @ U @ R`` from the square root of eps on, if C or R is badly
    conditioned. This object's own products and `to_dense` do without U, and keep all digits.

    Attributes
    ----------
    C : array, shape (..., m, q)
        Columns of A.
    U : array, shape (..., q, p)
        The link between them and the rows.
    R : array, shape (..., p, n)
        Rows of A.
    rows : array of int, shape (..., p)
        The indices of R in A.
    columns : array of int, shape (..., q)
        The indices of C in A.

    Examples
    --------
    >>> from torchsketch import cur
    >>> C, U, R = cur([[1.0, 2], [3, 6]], 1, seed=0)
    >>> C.T, R
    (array([[2., 6.]]), array([[3., 6.]]))
    """

    def __init__(self, C: Array, U: Array, R: Array, rows: Array, columns: Array) -> None:
        super().__init__(LowRank(C, U).to_dense(), R)
        self.C, self.U, self.R, self.rows, self.columns = C, U, R, rows, columns

    def __iter__(self) -> Iterator[Array]:
        return iter((self.C, self.U, self.R))


def _linked(measurer: Measurer, C: Array, R: Array) -> tuple[Array, Array]:
    """U = C^+ A R^+, and C U by solves that never form U."""
    V = orthonormal_basis(adjoint(R))
    T, AV, noise = matmul(R, V), measurer.columns(V), noise_level(C)
    projected = matmul(C, lstsq(C, AV, rtol=noise, method="direct").solution)
    left = lstsq(adjoint(T), adjoint(projected), rtol=noise, method="direct").solution
    # A direction of relative size s adds s to C U R, and its rounding errors about eps / s.
    rtol = math.sqrt(backend_of(C).eps(C.dtype)) / 4
    return matmul(pinv(C, rtol=rtol), AV, pinv(T, rtol=rtol)), adjoint(left)


def _given(measurer: Measurer, name: str, indices: Any) -> Any:
    if indices is None:
        return None
    A = measurer.A
    checked = checked_indices(name, indices, A.shape[-2 if name == "rows" else -1], f"{name} of A")
    if not checked.ndim:
        raise ValueError(f"{name} must list indices, with shape (..., count), but is one number")
    batch = common_batch(A=A.shape[:-2], **{name: checked.shape[:-1]})
    return expand(A.backend.from_host(checked, A.like), batch, 1)


@on_own_device
def cur(
    A: ArrayLike | LinearMap,
    /,
    rank: int | None = None,
    *,
    rows: ArrayLike | None = None,
    columns: ArrayLike | None = None,
    sketch: SketchKind = "auto",
    oversample: int = 10,
    power_iterations: PowerIterations = 0,
    seed: int | None = None,
) -> CUR:
    """An approximation of A by its own columns C and rows R, with ``U = C^+ A R^+``.

    Pivoted QR picks the columns from a sketch of A, and then the rows from C. It takes four
    products with A.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Dense, sparse, or anything with a ``shape`` and ``@`` on both sides.
    rank : int, optional
        How many rows and columns to pick; by default as many as are given of the other kind.
    rows : array_like of int, shape (..., p), optional
        The rows to take, in place of picking them.
    columns : array_like of int, shape (..., q), optional
        The columns to take, in place of picking them.
    sketch : str, default "auto"
        The kind of sketch, as in `sketched_pinv`.
    oversample : int, default 10
        How many columns the sketch has beyond `rank`.
    power_iterations : int or "auto", default 0
        More help a slowly decaying spectrum, at two products each.
    seed : int, optional
        Gives the same sketch in every library; None draws a fresh one.

    Returns
    -------
    CUR
        The factors, and the indices of the rows and columns.

    Raises
    ------
    ValueError
        If none of `rank`, `rows` and `columns` is given, or one is out of range.

    Examples
    --------
    >>> from torchsketch import cur
    >>> factors = cur([[1.0, 2], [3, 6]], 1, seed=0)
    >>> factors.rows, factors.columns
    (array([1]), array([1]))
    """
    measurer = Measurer(A, sketch, oversample, power_iterations, seed)
    backend, dtype, shape = measurer.A.backend, measurer.A.dtype, measurer.A.shape
    at_rows, at_columns = _given(measurer, "rows", rows), _given(measurer, "columns", columns)
    given = at_columns if at_rows is None else at_rows
    if rank is None and given is None:
        raise ValueError(
            "how many rows and columns to take is not known; pass rank, rows or columns"
        )
    count = min(given.shape[-1], *shape[-2:]) if rank is None else checked_rank(rank, shape)
    with backend.quietly():
        R: Any = None if at_rows is None else measurer.rows_at(at_rows)
        if at_columns is None and (R is None or count > R.shape[-2]):
            at_columns = measurer.pivot_columns(measurer.size_for(count), count)
        elif at_columns is None:
            at_columns = pivot_rows(adjoint(R), count)
        C = measurer.columns_at(at_columns)
        if R is None:
            at_rows = pivot_rows(C, count)
            R = measurer.rows_at(at_rows)
        U, left = _linked(measurer, C, R)
        result = CUR(
            backend.cast(C, dtype),
            backend.cast(U, dtype),
            backend.cast(R, dtype),
            at_rows,
            at_columns,
        )
        result.left = backend.cast(left, result.left.dtype)
    return result
