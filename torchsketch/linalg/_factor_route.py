"""Which algorithm takes a decomposition. None declines an item.

The size of the batch does not count, so that an item gives the same bits in any.
"""

from __future__ import annotations

from typing import NamedTuple

from torchsketch.backends.native import Factoring
from torchsketch.linalg._route import Route


class FactorProblem(NamedTuple):
    operation: Factoring
    rows: int
    columns: int
    is_single: bool = True
    is_complex: bool = False
    #: As in Problem.
    kernels: str | None = "cpu"


# The kernel holds a whole matrix in the L2 cache, and has no blocked form. LAPACK overtakes it
# beyond this many bytes, or at about these short sides, for entries of 4, 8 and 16 bytes.
_MOST_BYTES = 1 << 20
_MOST_COLUMNS = {Factoring.QR: (192, 144, 100), Factoring.EIGH: (128, 96, 64)}
_MOST_SVD_COLUMNS = 96, 64, 44
# On CUDA one block takes a matrix, but the library loops over a batch beyond 32 columns.
_MOST_CUDA_ENTRIES, _MOST_CUDA_COLUMNS = 1 << 16, 128
# A slab of the TREE has this many rows, and this many for each column, so its triangle is small.
# The TREE costs some calls and a product, which it makes up for from this many slabs on.
_LEAST_SLAB_ROWS, _SLAB_ASPECT, _LEAST_SLABS, _MOST_TREE_COLUMNS = 512, 8, 4, 64


def slab_rows(columns: int) -> int:
    return max(_LEAST_SLAB_ROWS, _SLAB_ASPECT * columns)


def _fits_kernel(problem: FactorProblem) -> bool:
    operation, rows, columns, is_single, is_complex, kernels = problem
    if operation in (Factoring.NULL_VECTOR, Factoring.NULL_GRADIENT):
        rows = max(rows, columns)
    short, entries = min(rows, columns), rows * columns
    if kernels == "cuda":
        return entries <= _MOST_CUDA_ENTRIES and short <= _MOST_CUDA_COLUMNS
    doublings = is_complex + (not is_single)
    most = _MOST_COLUMNS.get(operation, _MOST_SVD_COLUMNS)[doublings]
    return short <= most and 4 * entries << doublings <= _MOST_BYTES


def choose_factor_route(problem: FactorProblem) -> Route:
    """KERNEL, the TREE of QR kernels over slabs of a long matrix, or the library's HOUSEHOLDER."""
    operation, long, short = problem.operation, problem.rows, problem.columns
    if not (long and short):
        return Route.EMPTY
    if problem.kernels is None:
        return Route.HOUSEHOLDER
    if operation is Factoring.SVD and long < short:
        long, short = short, long
    is_long = long >= _LEAST_SLABS * slab_rows(short) and short <= _MOST_TREE_COLUMNS
    if is_long and not operation.is_gradient:
        return Route.TREE
    return Route.KERNEL if _fits_kernel(problem) else Route.HOUSEHOLDER
