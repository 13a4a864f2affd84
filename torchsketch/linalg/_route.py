"""Which algorithm takes a problem, and which takes the items that it declines.

Every threshold between routes is here. docs/performance.md has the measurements behind them.
"""

from __future__ import annotations

import functools
from enum import Enum, auto
from typing import Literal, NamedTuple, TypeAlias

from torchsketch.backends.native import MOST_JACOBI_COLUMNS, MOST_RESIDUAL_NRHS, Task
from torchsketch.linalg.iterative import least_rows

Method: TypeAlias = Literal["auto", "direct", "sketch"]


class Route(Enum):
    #: An axis has length zero, so there is nothing to factor.
    EMPTY = auto()
    #: Items that have one matrix are solved as the columns of one system.
    SHARED = auto()
    #: Iterates, with a sketch as the preconditioner. Declines what is cut or does not converge.
    SKETCH = auto()
    #: A sparse or matrix-free A is made dense, and that problem has its own route.
    DENSIFY = auto()
    #: A compiled Householder QR. On the CPU, it declines large items that need an SVD.
    KERNEL = auto()
    #: The kernel, on the real form of a complex matrix.
    EMBEDDED = auto()
    #: The library's QR. Declines heavy rows, and a ridge that meets a cutoff or rounding noise.
    HOUSEHOLDER = auto()
    #: Drops singular values before it applies the ridge. Declines if there are none to drop.
    DROP_FIRST = auto()
    #: The library's QR with sorted rows and pivoted columns. It takes anything.
    SORTED = auto()


class Problem(NamedTuple):
    """All that the choice of a route depends on. It holds no values."""

    task: Task
    rows: int
    columns: int
    #: The number of right-hand sides; for a pseudoinverse, the short side.
    nrhs: int = 1
    items: int = 1
    #: How many items have each matrix, by broadcasting.
    sharing: int = 1
    is_complex: bool = False
    is_dense: bool = True
    is_row_major: bool = True
    #: Where compiled kernels can work on the matrix: "cpu", "cuda", or None for nowhere.
    kernels: str | None = "cpu"
    method: Method = "auto"

    @property
    def short(self) -> int:
        return min(self.rows, self.columns)

    @property
    def long(self) -> int:
        return max(self.rows, self.columns)


# Beyond these, LAPACK is faster than the CPU kernels, whose QR does half as much work again on a
# square matrix. A matrix counts as square unless its long side is four times its short one.
_MOST_KERNEL_COLUMNS, _MOST_SQUARE_KERNEL_COLUMNS, _MOST_KERNEL_NRHS = 1024, 640, 1024
_TALL = 4
# The kernel of the derivatives cannot decline, and its own SVD is slow beyond this.
_MOST_DERIVATIVE_COLUMNS = 256
# The real form of a complex matrix doubles the work, so beyond this LAPACK is faster.
_MOST_EMBEDDED_COLUMNS = 48
# Up to this many columns, a kernel factors each copy of a matrix faster than Python can fold them.
_MOST_UNSHARED_COLUMNS = 24
# A sketch pays once QR's n^2 work a row exceeds that of some tens of passes for each right-hand
# side, and the matrix is tall and large enough to hide the sketch's own QR and Python's loop.
_SKETCH_COLUMNS, _SKETCH_ASPECT, _SKETCH_ENTRIES = 192, 16, 6e6


def can_shrink(rows: int, columns: int) -> bool:
    """Whether a sketch would have at most half as many rows."""
    short, long = sorted((rows, columns))
    return short > 0 and long >= 2 * least_rows(short)


def _sketch_pays(problem: Problem) -> bool:
    """Only with the kernel that makes both of an iteration's products in one pass."""
    has_kernel = problem.kernels == "cpu" and problem.is_row_major and not problem.is_complex
    passes = problem.nrhs + 1
    return (
        has_kernel
        and problem.nrhs <= MOST_RESIDUAL_NRHS
        and problem.columns >= _SKETCH_COLUMNS * passes
        and problem.rows >= _SKETCH_ASPECT * problem.columns
        and problem.rows * problem.columns >= _SKETCH_ENTRIES * passes
    )


def _fits_cpu_kernel(problem: Problem) -> bool:
    is_tall = problem.long >= _TALL * problem.short
    most = _MOST_KERNEL_COLUMNS if is_tall else _MOST_SQUARE_KERNEL_COLUMNS
    if problem.task in ("gradients", "solves"):
        most = _MOST_DERIVATIVE_COLUMNS
    return problem.short <= most and problem.nrhs <= _MOST_KERNEL_NRHS


def _direct_route(problem: Problem) -> Route:
    if problem.is_complex:
        is_small = problem.short <= _MOST_EMBEDDED_COLUMNS and problem.nrhs <= _MOST_KERNEL_NRHS
        return Route.EMBEDDED if problem.kernels == "cpu" and is_small else Route.HOUSEHOLDER
    # Whether a CUDA kernel fits depends on the device's shared memory. If not, it declines.
    if problem.kernels == "cuda" or (problem.kernels == "cpu" and _fits_cpu_kernel(problem)):
        return Route.KERNEL
    return Route.HOUSEHOLDER


@functools.lru_cache(maxsize=1024)
def choose_route(problem: Problem) -> Route:
    """The first route to try. Only KERNEL has a fused form of the task "gradients"."""
    sketchable = (
        problem.task != "pinv" and problem.nrhs > 0 and can_shrink(problem.rows, problem.columns)
    )
    if not problem.is_dense:
        return Route.SKETCH if sketchable and problem.items else Route.DENSIFY
    if not (problem.short and problem.items):
        return Route.EMPTY
    is_small = problem.kernels is not None and problem.short <= _MOST_UNSHARED_COLUMNS
    if problem.task == "solves" and problem.sharing > 1 and problem.nrhs and not is_small:
        return Route.SHARED
    wants_sketch = problem.method == "sketch" or (
        problem.method == "auto" and _sketch_pays(problem)
    )
    return Route.SKETCH if sketchable and wants_sketch else _direct_route(problem)


def next_route(route: Route, problem: Problem) -> Route:
    """The route for the items that `route` declines."""
    if route is Route.SKETCH:
        return _direct_route(problem)
    if route in (Route.KERNEL, Route.EMBEDDED):
        return Route.HOUSEHOLDER
    return Route.DROP_FIRST if route is Route.HOUSEHOLDER else Route.SORTED


def may_decline(route: Route, problem: Problem) -> bool:
    """Whether ranks must be read to find out. On a GPU, that waits for the device."""
    if route is Route.KERNEL:
        is_forward = problem.task in ("pinv", "lstsq")
        return is_forward and problem.kernels == "cpu" and problem.short > MOST_JACOBI_COLUMNS
    return route not in (Route.EMPTY, Route.SHARED, Route.SORTED)
