"""Which algorithm takes a problem, and which takes the items that it declines.

Every threshold between two routes is here, with its reason.
docs/performance.md has the measurements behind them.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import Literal, NamedTuple, TypeAlias

from torchsketch.linalg.iterative import least_rows
from torchsketch.native import MOST_RESIDUAL_NRHS, Algorithm

Method: TypeAlias = Literal["auto", "direct", "sketch"]
#: Exported programs store a method as its place here.
METHODS: tuple[Method, ...] = ("direct", "sketch", "auto")
#: The tasks that solve. "gradients" is the backward pass of the first two. Every other task is a
#: decomposition, or the backward pass of one if it ends in "gradients".
SOLVER_TASKS = "pinv", "lstsq", "solves", "gradients"


class Route(Enum):
    # Enum's own hash is written in Python, and would take a tenth of the planning.
    __hash__ = object.__hash__

    #: An axis has length zero, so there is nothing to factor.
    EMPTY = auto()
    #: Items that have one matrix are solved as the columns of one system.
    SHARED = auto()
    #: Many columns of B are cut into blocks, which become the items of a batch.
    SPLIT = auto()
    #: Conjugate gradients on a sparse A. Declines unless they soon converge and prove full rank.
    ITERATE = auto()
    #: Iterates, with a sketch as the preconditioner. Declines what is cut or does not converge.
    SKETCH = auto()
    #: A sparse or matrix-free A is made dense, and that problem has its own route.
    DENSIFY = auto()
    #: On CUDA, the next route with kernels that are compiled for this very shape.
    OWN_KERNELS = auto()
    #: On CUDA, the gradient of a pseudoinverse by products with it. Declines where those cancel.
    PRODUCTS = auto()
    #: Compiled normal equations for single precision, summed in double. This and the next three
    #: decline an item unless a bound shows that it has full rank and that they lose no digits.
    #: On CUDA it takes any rank, as it only stands in for the TREE.
    GRAM_IN_DOUBLE = auto()
    #: Compiled normal equations in the precision of A, corrected from the true residual. On CUDA
    #: it has a TREE for what it declines.
    GRAM = auto()
    #: Compiled elimination of a square matrix.
    INVERSE = auto()
    #: The library's LU of a square matrix.
    LU = auto()
    #: On CUDA, a tree of QR factorizations over the rows. This and the next decline extreme scales.
    TREE = auto()
    #: On CUDA, the pseudoinverse of the matrix that all items have, and then products.
    ONE_MATRIX = auto()
    #: On the CPU, the KERNEL with an item in each SIMD lane.
    LANES = auto()
    #: Compiled Householder QR, or a compiled decomposition. On the CPU, a solver declines large
    #: items that need an SVD, and those under a ridge whose noise it cannot tell from signal.
    KERNEL = auto()
    #: The library's QR. Declines heavy rows, and a ridge that meets a cutoff or rounding noise.
    HOUSEHOLDER = auto()
    #: Drops singular values before it applies the ridge. Declines if there are none to drop.
    DROP_FIRST = auto()
    #: The library's QR with sorted rows and pivoted columns. It takes anything.
    SORTED = auto()
    #: A decomposition of the triangle of a long matrix, which QR kernels find slab by slab.
    SLABS = auto()
    #: A decomposition by the library's LAPACK, or its backward pass by array operations.
    LIBRARY = auto()


class Problem(NamedTuple):
    """All that the choice of a route depends on. It holds no values."""

    task: str
    rows: int
    columns: int
    #: The number of right-hand sides; for a pseudoinverse, the short side.
    nrhs: int = 1
    items: int = 1
    #: How many items have each matrix, by broadcasting.
    sharing: int = 1
    is_complex: bool = False
    is_single: bool = True
    #: Whether there is a ridge or there are weights.
    is_modified: bool = False
    is_dense: bool = True
    #: The stored entries of a sparse matrix that the kernel for those can take, and else 0.
    entries: int = 0
    is_row_major: bool = True
    #: Where compiled kernels can work on the matrix: "cpu", "cuda", or None for nowhere.
    kernels: str | None = "cpu"
    method: Method = "auto"
    is_weighted: bool = False
    #: Most graphics cards run float64 32 or 64 times slower than float32.
    has_fast_double: bool = True
    #: Whether the bits of a decomposition may depend on the size of the batch.
    by_batch: bool = False
    #: Of a backward pass: whether the pseudoinverse is at hand.
    has_inverse: bool = False
    #: Whether the library's `eigh` takes a batch at once, and may wait for the host.
    has_batched_eigh: bool = False

    @property
    def min_dim(self) -> int:
        return min(self.rows, self.columns)

    @property
    def max_dim(self) -> int:
        return max(self.rows, self.columns)


#: The compiled routes. They take a complex matrix as a real one of twice the size.
ALGORITHMS: dict[Route, Algorithm] = {
    Route.OWN_KERNELS: "own kernels",
    Route.PRODUCTS: "products",
    Route.GRAM_IN_DOUBLE: "gram in double",
    Route.GRAM: "gram",
    Route.INVERSE: "inverse",
    Route.TREE: "tree",
    Route.ONE_MATRIX: "one matrix",
    Route.LANES: "lanes",
    Route.KERNEL: "general",
}

# The successors that do not depend on the problem. None follows a route that declines nothing.
_FIXED_SUCCESSORS = {
    Route.LANES: Route.HOUSEHOLDER,
    Route.KERNEL: Route.HOUSEHOLDER,
    Route.HOUSEHOLDER: Route.DROP_FIRST,
    Route.DROP_FIRST: Route.SORTED,
    **dict.fromkeys([Route.SORTED, Route.EMPTY, Route.SHARED, Route.SPLIT, Route.DENSIFY]),
}

# Up to these sizes nothing is faster than a matrix in each SIMD lane. The last counts the entries
# of A and B.
_MOST_LANE_ROWS, _MOST_LANE_COLUMNS, _MOST_LANE_ENTRIES = 128, 24, 1200
# Beyond these, LAPACK is faster than the QR kernel, which does half as much work again on a
# square matrix. A matrix counts as square unless its long side is four times its short one.
_MOST_KERNEL_COLUMNS, _MOST_SQUARE_KERNEL_COLUMNS, _MOST_KERNEL_NRHS = 1024, 640, 1024
_TALL = 4
# The QR kernel of the derivatives cannot decline, and its own SVD is slow beyond this.
_MOST_DERIVATIVE_COLUMNS = 256
# The real form of a complex matrix doubles the work, so beyond this LAPACK's QR is faster.
_MOST_COMPLEX_COLUMNS = 96
# Sums in double take twice as long as in single, but admit condition numbers near 1e4 and not 30.
# Beyond the first number of columns the time counts for more. A nearly square matrix is seldom as
# well conditioned as that, so it is summed in double up to the second, where QR catches up.
_MOST_COLUMNS_IN_DOUBLE, _MOST_SQUARE_COLUMNS_IN_DOUBLE, _NEARLY_SQUARE = 64, 512, 1.5
# Beyond this the Gram matrix leaves the caches, and LAPACK's QR catches up.
_MOST_GRAM_COLUMNS = 4096
# Beyond this the library's LU is faster, even with its checks in Python. It takes complex entries
# as they are, at half the work, and so is faster from half that size.
_MOST_INVERSE_COLUMNS = 1280
# Up to this many columns, a kernel factors each copy of a matrix faster than Python can fold them.
# For least squares it is also worth it once the copies take this many multiply-adds.
_MOST_UNSHARED_COLUMNS, _LEAST_SHARED_WORK = 24, 2e6
# Each block of columns has A factored again, so it needs several for each column of A.
_LEAST_BLOCK, _BLOCK_PER_COLUMN, _MOST_SPLIT_COLUMNS = 256, 8, 512
# A sketch overtakes QR once QR's n^2 work a row exceeds that of some tens of passes for each
# right-hand side, and the matrix is tall and large enough to hide the sketch's own QR and Python's
# loop. The Gram routes are up to four times as fast as QR, and it overtakes them that much later.
_SKETCH_COLUMNS, _SKETCH_ASPECT, _SKETCH_ENTRIES = 192, 16, 6e6
_GRAM_LEAD = 4
# In multiply-adds of a factorization: what a sparse iteration costs for each entry, and at all.
_ENTRY_WORK, _ITERATION_WORK = 60, 4e6
# Iterating may waste this share of the next route's time, and must have this many steps to hope.
_ITERATION_SHARE, _LEAST_ITERATIONS, _MOST_ITERATIONS = 0.4, 25, 10_000
# A sketch's own iterations cost as much as this many of those.
_SKETCH_ITERATIONS = 200

# On CUDA, one block takes a matrix. The library's QR has the whole device but loops over the batch,
# and waits for the host. So it is better only for fewer than this many items, and only if they have
# more than this many columns, or take a block more than this many multiply-adds: some milliseconds.
_FEW_CUDA_ITEMS, _MOST_SHARED_COLUMNS, _MOST_BLOCK_WORK = 8, 128, 3e7
# Beyond this a block is too slow even for a batch.
_MOST_BLOCK_COLUMNS = 512
# Rows are shared out among blocks from this many on, if there are as many for each column of A and
# B. Their Gram matrix must fit the registers of a block.
_LEAST_TREE_ROWS, _TREE_ASPECT, _MOST_TREE_COLUMNS, _MOST_CUDA_GRAM_COLUMNS = 4096, 32, 256, 120
# Where float64 is slow, the normal equations come before a tree of this many multiply-adds. On a
# smaller one they would not make up for their five launches.
_LEAST_REFINED_WORK = 2**26
# A kernel for one shape takes seconds to compile, and saves half or more of a general kernel's
# time. That is worth it from about a millisecond, which is this many multiply-adds, if each item
# counts for the second number besides. A solver gains little unless its items fill the card.
_LEAST_OWN_WORK, _WORK_OF_ANY_ITEM, _LEAST_OWN_ITEMS = 2**28, 8000, 1024
# Up to this many entries, a thread's own kernel finds the gradient of a pseudoinverse in registers.
_MOST_THREAD_GRADIENT_ENTRIES = 12
# Inverting the one matrix of a batch takes a few more launches, which pays from this many items on.
# With fewer entries each item has a thread anyway, and more do not fit shared memory.
_LEAST_ONE_MATRIX_ITEMS, _ONE_MATRIX_ENTRIES = 2048, range(33, 2049)

# A decomposition in lanes takes as long for one item as for a vector of them. Beyond these sizes
# that is longer than LAPACK takes. A batch that fills the lanes gains up to the last size.
_MOST_FACTOR_LANE_COLUMNS, _MOST_COMPLEX_LANE_COLUMNS = 16, 10
_MOST_FACTOR_LANE_ROWS, _MOST_FACTOR_LANE_ENTRIES = 64, 512
_ITEMS_OF_FULL_LANES, _MOST_FULL_LANE_SIZE = 8, 32
# A decomposition's kernel holds a whole matrix in the L2 cache, and has no blocked form. LAPACK
# overtakes it beyond this many bytes, or at these short sides for entries of 4, 8 and 16 bytes.
_MOST_FACTOR_BYTES = 1 << 20
_MOST_FACTOR_COLUMNS = {"qr": (192, 144, 100), "eigh": (128, 96, 64)}
_MOST_SVD_COLUMNS = 96, 64, 44
# On CUDA one block decomposes a matrix, but the library loops over a batch beyond 32 columns.
_MOST_CUDA_FACTOR_ENTRIES, _MOST_CUDA_FACTOR_COLUMNS = 1 << 16, 128
# Beyond this, cuSOLVER's batched `eigh` is faster. It has been wrong for complex batches in torch.
_MOST_CUDA_EIGH_COLUMNS = 64
# A slab has this many rows, and this many for each column, so its triangle is small. SLABS costs
# some calls and a product, which it makes up for from this many slabs on.
_LEAST_SLAB_ROWS, _SLAB_ASPECT, _LEAST_SLABS, _MOST_SLAB_COLUMNS = 512, 8, 4, 64


def slab_rows(columns: int) -> int:
    """Return the least number of rows that SLABS puts in one slab."""
    return max(_LEAST_SLAB_ROWS, _SLAB_ASPECT * columns)


def can_shrink(rows: int, columns: int) -> bool:
    """Return whether a sketch would have at most half as many rows."""
    min_dim, max_dim = sorted((rows, columns))
    return min_dim > 0 and max_dim >= 2 * least_rows(min_dim)


def block_width(min_dim: int) -> int:
    """Return the most columns of B that SPLIT gives one item."""
    return min(max(_LEAST_BLOCK, _BLOCK_PER_COLUMN * min_dim), _MOST_KERNEL_NRHS)


def most_iterations(problem: Problem) -> int:
    """Return how many steps ITERATE may take."""
    step, n = _ENTRY_WORK * problem.entries + _ITERATION_WORK, problem.min_dim
    if can_shrink(problem.rows, problem.columns):
        otherwise = least_rows(n) * n * n + _SKETCH_ITERATIONS * step
    else:
        otherwise = problem.max_dim * n * (n / 2 + _ENTRY_WORK)
    return min(int(_ITERATION_SHARE * otherwise / step), _MOST_ITERATIONS)


def _is_sketchable(problem: Problem) -> bool:
    return problem.task != "pinv" and problem.nrhs > 0 and can_shrink(problem.rows, problem.columns)


def _sketch_pays(problem: Problem, lead: int = 1) -> bool:
    """Return whether a sketch beats a route that is `lead` times as fast as QR.

    It does only with the kernel that makes both of an iteration's products in one pass.
    """
    has_kernel = problem.kernels == "cpu" and problem.is_row_major and not problem.is_complex
    passes = problem.nrhs + 1
    return (
        has_kernel
        and problem.method == "auto"
        and problem.nrhs <= MOST_RESIDUAL_NRHS
        and problem.columns >= _SKETCH_COLUMNS * passes * lead
        and problem.rows >= _SKETCH_ASPECT * problem.columns * lead
        and problem.rows * problem.columns >= _SKETCH_ENTRIES * passes
    )


def _as_real(problem: Problem) -> Problem:
    """Return the problem with the sizes that a kernel sees."""
    if not problem.is_complex:
        return problem
    nrhs = problem.nrhs * (2 if problem.task == "pinv" else 1)
    return problem._replace(rows=2 * problem.rows, columns=2 * problem.columns, nrhs=nrhs)


def _work(problem: Problem) -> int:
    """Return roughly the multiply-adds of the whole batch."""
    n = problem.min_dim + 2
    return problem.items * (problem.max_dim * n * (n + problem.nrhs) + _WORK_OF_ANY_ITEM)


def _repays_own_kernels(route: Route, problem: Problem) -> bool:
    if problem.kernels != "cuda" or _work(_as_real(problem)) < _LEAST_OWN_WORK:
        return False
    if route is Route.KERNEL:
        return problem.items >= _LEAST_OWN_ITEMS or problem.task not in SOLVER_TASKS
    return route in (Route.TREE, Route.GRAM)


def _suits_blocks(problem: Problem) -> bool:
    widest = max(problem.min_dim, problem.nrhs)
    if problem.items >= _FEW_CUDA_ITEMS:
        return widest <= _MOST_BLOCK_COLUMNS
    work = problem.max_dim * (problem.min_dim + 8) * (widest + 8)
    return widest <= _MOST_SHARED_COLUMNS and work <= _MOST_BLOCK_WORK


def _fast_cuda_route(problem: Problem) -> Route | None:
    """Return the route to try before a block for each matrix, for the sizes of `_as_real`."""
    is_tall_solve = problem.task == "lstsq" and problem.rows >= problem.columns
    has_one_matrix = problem.sharing == problem.items >= _LEAST_ONE_MATRIX_ITEMS
    is_small = problem.rows * problem.columns in _ONE_MATRIX_ENTRIES
    if is_tall_solve and has_one_matrix and is_small and not problem.is_weighted:
        return Route.ONE_MATRIX
    width = problem.min_dim + problem.nrhs
    is_long = problem.max_dim >= max(_LEAST_TREE_ROWS, _TREE_ASPECT * width)
    has_tree = is_tall_solve or problem.task in ("gradients", "solves")
    if not (has_tree and is_long and width <= _MOST_TREE_COLUMNS):
        is_tiny = problem.rows * problem.columns <= _MOST_THREAD_GRADIENT_ENTRIES
        multiplies = problem.has_inverse and not problem.is_modified and _suits_blocks(problem)
        return Route.PRODUCTS if multiplies and not is_tiny else None
    if not problem.is_single or width > _MOST_CUDA_GRAM_COLUMNS:
        return Route.TREE
    if problem.has_fast_double:
        return Route.GRAM_IN_DOUBLE
    refines = not problem.has_inverse and _work(problem) >= _LEAST_REFINED_WORK
    return Route.GRAM if refines else Route.TREE


def _fits_lanes(problem: Problem) -> bool:
    m, n, nrhs = problem.max_dim, problem.min_dim, problem.nrhs
    return m <= _MOST_LANE_ROWS and n <= _MOST_LANE_COLUMNS and m * (n + nrhs) <= _MOST_LANE_ENTRIES


def _qr_route(problem: Problem) -> Route:
    if problem.kernels is None:
        return Route.HOUSEHOLDER
    problem = _as_real(problem)
    if problem.kernels == "cuda":
        return Route.KERNEL if _suits_blocks(problem) else Route.HOUSEHOLDER
    if _fits_lanes(problem):
        return Route.LANES
    is_tall = problem.max_dim >= _TALL * problem.min_dim
    most = _MOST_KERNEL_COLUMNS if is_tall else _MOST_SQUARE_KERNEL_COLUMNS
    if problem.task in ("gradients", "solves"):
        most = _MOST_DERIVATIVE_COLUMNS
    if problem.is_complex:
        most = _MOST_COMPLEX_COLUMNS
    fits = problem.min_dim <= most and problem.nrhs <= _MOST_KERNEL_NRHS
    return Route.KERNEL if fits else Route.HOUSEHOLDER


def _fast_route(problem: Problem) -> Route | None:
    """Return the route to try before QR, if any, for the sizes of `_as_real`."""
    m, n, nrhs = problem.max_dim, problem.min_dim, problem.nrhs
    if problem.kernels == "cuda" and nrhs:
        return _fast_cuda_route(problem)
    if problem.kernels != "cpu" or _fits_lanes(problem) or not nrhs:
        return None
    is_forward = problem.task in ("pinv", "lstsq")
    if m == n and is_forward and not problem.is_modified:
        is_small = n <= _MOST_INVERSE_COLUMNS // (2 if problem.is_complex else 1)
        return Route.INVERSE if is_small and nrhs <= _MOST_KERNEL_NRHS else Route.LU
    if n > _MOST_GRAM_COLUMNS or nrhs > _MOST_KERNEL_NRHS:
        return None
    most = _MOST_SQUARE_COLUMNS_IN_DOUBLE if m < _NEARLY_SQUARE * n else _MOST_COLUMNS_IN_DOUBLE
    in_double = problem.is_single and n <= most
    if problem.task == "pinv":  # Correcting all its columns would cost more than QR.
        return Route.GRAM_IN_DOUBLE if in_double and n <= _MOST_COLUMNS_IN_DOUBLE else None
    if not is_forward and nrhs >= n:  # Most of the work is then in the sides.
        return None
    return Route.GRAM_IN_DOUBLE if in_double else Route.GRAM


def _shares(problem: Problem) -> bool:
    if problem.sharing == 1 or not problem.nrhs:
        return False
    if problem.task == "solves":
        return problem.kernels is None or problem.min_dim > _MOST_UNSHARED_COLUMNS
    work = problem.items * problem.max_dim * (problem.min_dim + 2) ** 2
    return problem.task == "lstsq" and problem.kernels != "cuda" and work >= _LEAST_SHARED_WORK


def _splits(problem: Problem) -> bool:
    is_small = problem.kernels == "cpu" and problem.min_dim <= _MOST_SPLIT_COLUMNS
    return problem.task == "lstsq" and is_small and problem.nrhs > block_width(problem.min_dim)


def _indirect_route(problem: Problem) -> Route:
    return Route.SKETCH if _is_sketchable(problem) and problem.items else Route.DENSIFY


def _decomposition_route(problem: Problem) -> Route:
    """Return a decomposition's route. The size of the batch counts only with `by_batch`."""
    task, rows, columns = problem.task, problem.rows, problem.columns
    if task.startswith("null_vector"):  # It pads a wide matrix to a square.
        rows = max(rows, columns)
    min_dim, max_dim, entries = min(rows, columns), max(rows, columns), rows * columns
    is_long = (max_dim if task == "svd" else rows) >= _LEAST_SLABS * slab_rows(min_dim)
    if is_long and min_dim <= _MOST_SLAB_COLUMNS and not task.endswith("gradients"):
        return Route.SLABS
    if problem.kernels == "cuda":
        is_real_eigh = task == "eigh" and not problem.is_complex
        if is_real_eigh and problem.has_batched_eigh and rows > _MOST_CUDA_EIGH_COLUMNS:
            return Route.LIBRARY
        fits = entries <= _MOST_CUDA_FACTOR_ENTRIES and min_dim <= _MOST_CUDA_FACTOR_COLUMNS
        return Route.KERNEL if fits else Route.LIBRARY
    most = _MOST_COMPLEX_LANE_COLUMNS if problem.is_complex else _MOST_FACTOR_LANE_COLUMNS
    is_small = min_dim <= most and max_dim <= _MOST_FACTOR_LANE_ROWS
    fills_lanes = problem.by_batch and problem.items >= _ITEMS_OF_FULL_LANES
    if (is_small and entries <= _MOST_FACTOR_LANE_ENTRIES) or (
        fills_lanes and max_dim <= _MOST_FULL_LANE_SIZE
    ):
        return Route.LANES
    doublings = problem.is_complex + (not problem.is_single)
    most = _MOST_FACTOR_COLUMNS.get(task, _MOST_SVD_COLUMNS)[doublings]
    fits = min_dim <= most and 4 * entries << doublings <= _MOST_FACTOR_BYTES
    return Route.KERNEL if fits else Route.LIBRARY


def choose_route(problem: Problem) -> Route:
    """Return the first route to try."""
    route = _first_algorithm(problem)
    return Route.OWN_KERNELS if _repays_own_kernels(route, problem) else route


def _first_algorithm(problem: Problem) -> Route:
    if not problem.is_dense:
        may_iterate = problem.entries and problem.method == "auto" and problem.min_dim
        has_few_rhs = 0 < problem.nrhs * problem.items <= MOST_RESIDUAL_NRHS
        if may_iterate and has_few_rhs and most_iterations(problem) >= _LEAST_ITERATIONS:
            return Route.ITERATE
        return _indirect_route(problem)
    if not (problem.min_dim and problem.items):
        return Route.EMPTY
    if problem.task not in SOLVER_TASKS:
        return _decomposition_route(problem) if problem.kernels else Route.LIBRARY
    if _shares(problem):
        return Route.SHARED
    fast = _fast_route(_as_real(problem))
    wants_sketch = problem.method == "sketch" or _sketch_pays(problem, _GRAM_LEAD if fast else 1)
    if wants_sketch and _is_sketchable(problem):
        return Route.SKETCH
    return Route.SPLIT if _splits(problem) else fast or _qr_route(problem)


def next_route(route: Route, problem: Problem) -> Route | None:
    """Return the route for the items that `route` declines, or None if it is the last."""
    if route is Route.OWN_KERNELS:
        return _first_algorithm(problem)
    if problem.task not in SOLVER_TASKS:  # A decomposition only needs one if its kernel fails.
        return Route.LIBRARY if route in ALGORITHMS else None
    if route in _FIXED_SUCCESSORS:
        return _FIXED_SUCCESSORS[route]
    if route is Route.ITERATE:
        return _indirect_route(problem)
    if route is Route.SKETCH:
        return _qr_route(problem) if problem.is_dense else None
    if problem.kernels == "cuda":
        return Route.KERNEL  # Only the device knows whether any item is left.
    if _sketch_pays(problem) and _is_sketchable(problem):
        return Route.SKETCH
    return _qr_route(problem)
