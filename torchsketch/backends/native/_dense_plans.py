"""Runs the dense kernels on arrays.

Python's overhead exceeds the work on a small batch. So all that follows from shapes, strides,
dtype and device is planned once, and a call only allocates and fills in addresses.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from torchsketch._core import Array, Arrays, Backend, backend_of, default_rtol, entry_eps
from torchsketch.backends.native._dense_kernels import (
    DenseKernel,
    DenseOutcome,
    bind,
    dense_kernel,
    kernel_context,
)
from torchsketch.backends.native.jobs import (
    ATOL,
    DUAL_OUT,
    GRADIENT,
    IMAGE_OUT,
    LONG_OUT,
    LONG_SIDE,
    MATRIX,
    MATRIX_OUT,
    PINV,
    RANK,
    RESIDUAL_OUT,
    RESIDUALS,
    RIDGE,
    RIDGE_OUT,
    RTOL,
    SCRATCH,
    SHORT_OUT,
    SHORT_SIDE,
    SOLVE_TALL,
    SOLVE_WIDE,
    WEIGHTS,
    WEIGHTS_OUT,
    Algorithm,
    Mode,
    Placement,
    Rounding,
    Sizes,
    Task,
    item_stride,
    job_header,
)

_MOST_PLANS = 512


def _only_qr(request: DenseRequest, arrays: Arrays) -> Sequence[Algorithm]:
    return ("qr",)


class DenseRequest(NamedTuple):
    task: Task
    #: Before its first use, a CUDA kernel must pass `compare(operation, sizes, like)`.
    compare: Callable[[int, Sizes, Array], None]
    #: Whether the entries were given in single precision.
    single: bool = False
    #: For "gradients": which of A, B, the weights and the ridge need one.
    needs: tuple[bool, ...] = ()
    #: Names the algorithms, from sizes, strides and dtype alone. It is asked once for each plan.
    #: Each takes the items that the one before it declined, where they lie.
    choose: Callable[[DenseRequest, Arrays], Sequence[Algorithm]] = _only_qr


#: Takes the arrays of `run_dense`, and gives what that returns.
_Plan: TypeAlias = Callable[[Arrays], DenseOutcome | None]
_plans: dict[Any, _Plan | None] = {}


def _sizes(A: Array, nrhs: int | None) -> Sizes:
    columns, rows = sorted(A.shape[-2:])
    return Sizes(rows, columns, columns if nrhs is None else nrhs)


def _operation(task: Task, A: Array) -> int:
    if task == "lstsq":
        return SOLVE_WIDE if A.shape[-2] < A.shape[-1] else SOLVE_TALL
    return PINV if task == "pinv" else GRADIENT


def kernels_serving(
    request: DenseRequest, algorithms: Sequence[Algorithm], A: Array, nrhs: int | None
) -> list[DenseKernel] | None:
    """One for each algorithm. `nrhs` is None for a pseudoinverse."""
    backend, operation, count = backend_of(A), _operation(request.task, A), math.prod(A.shape[:-2])
    found = [
        dense_kernel(backend, A, algorithm, operation, _sizes(A, nrhs), count, request.compare)
        for algorithm in algorithms
    ]
    return None if None in found else [kernel for kernel in found if kernel is not None]


def _results(request: DenseRequest, A: Array, B: Array | None) -> list[Placement]:
    """What a kernel writes, in the order in which it is returned."""
    *batch, m, n = A.shape
    wide, rank = m < n, Placement(RANK, tuple(batch))
    if request.task == "pinv":
        return [Placement(MATRIX_OUT, (*batch, n, m), transposed=not wide), rank]
    nrhs = () if B is None else tuple(B.shape[len(batch) + 1 :])
    like_B, like_x = (*batch, m, *nrhs), (*batch, n, *nrhs)
    if request.task == "lstsq":
        residuals = Placement(RESIDUALS, (*batch, *nrhs), transposed=True)
        return [Placement(LONG_OUT if wide else SHORT_OUT, like_x), residuals, rank]
    if request.task == "solves":
        shapes = {SHORT_OUT: like_x, RESIDUAL_OUT: like_B, DUAL_OUT: like_x, IMAGE_OUT: like_B}
        return [*(Placement(slot, shape) for slot, shape in shapes.items()), rank]
    gradients = [
        Placement(MATRIX_OUT, tuple(A.shape), transposed=wide),
        Placement(SHORT_OUT if wide else LONG_OUT, like_B),
        Placement(WEIGHTS_OUT, (*batch, m)),
        Placement(RIDGE_OUT, tuple(batch)),
    ]
    return [*(x for x, needed in zip(gradients, request.needs, strict=True) if needed), rank]


def _scratch(operation: int, batch: Sequence[int], sizes: Sizes) -> list[Placement]:
    """For a matrix that is longer than a kernel holds at once."""
    widths = {SOLVE_WIDE: sizes.columns, GRADIENT: sizes.columns + sizes.nrhs}
    if operation not in widths:
        return []
    return [Placement(SCRATCH, (*batch, widths[operation], sizes.rows), transposed=True)]


def _plan(backend: Backend, request: DenseRequest, arrays: Arrays) -> _Plan | None:
    A, B = arrays[:2]
    wide, nrhs = A.shape[-2] < A.shape[-1], None if B is None else math.prod(B.shape[A.ndim - 1 :])
    algorithms, batch, sizes = request.choose(request, arrays), A.shape[:-2], _sizes(A, nrhs)
    kernels = kernels_serving(request, algorithms, A, nrhs)
    if not kernels:
        return None
    flattens = any(x is not None and item_stride(batch, backend.strides(x)) is None for x in arrays)
    arrays = [_with_flat_batch(backend, x, batch) for x in arrays]
    given, other = (SHORT_SIDE, LONG_SIDE) if wide else (LONG_SIDE, SHORT_SIDE)
    cotangent = (LONG_SIDE, not wide) if B is None else (other, False)
    others = [(slot, False) for slot in (given, WEIGHTS, RIDGE, RTOL, ATOL)]
    places = [(MATRIX, wide), *others, cotangent]
    inputs = {
        position: Placement(slot, tuple(x.shape), backend.strides(x), transposed)
        for position, (x, (slot, transposed)) in enumerate(zip(arrays, places, strict=False))
        if x is not None
    }
    outputs = results = _results(request, A, B)
    if sizes.rows > kernels[-1].rows_at_once:
        outputs = results + _scratch(_operation(request.task, A), batch, sizes)
    rounding = Rounding(default_rtol(A, request.single), entry_eps(A, request.single))
    imaginary, placements = (
        backend.is_complex(A) * (-1 if wide else 1),
        [*inputs.values(), *outputs],
    )
    modes = [
        Mode(place > 0, x == "gram in double", imaginary) for place, x in enumerate(algorithms)
    ]
    headers = [job_header(batch, sizes, mode, rounding, placements) for mode in modes]
    dtypes = {RANK: backend.xp.int64, RESIDUALS: backend.real_dtype(A.dtype)}
    call = bind(
        backend,
        list(zip(kernels, headers, strict=True)),
        [(position, x.slot) for position, x in inputs.items()],
        [(x.slot, backend.allocator(x.shape, A, dtypes.get(x.slot, A.dtype))) for x in outputs],
        len(results),
    )
    if flattens:
        return lambda given: call([_with_flat_batch(backend, x, batch) for x in given])
    return call


def _with_flat_batch(backend: Backend, x: Any, batch: Sequence[int]) -> Any:
    """`x`, or a copy if one stride does not walk its batch axes."""
    if x is None or item_stride(batch, backend.strides(x)) is not None:
        return x
    flat = backend.xp.reshape(x, (math.prod(batch), *x.shape[len(batch) :]))
    return backend.xp.reshape(flat, x.shape)


def run_dense(request: DenseRequest, arrays: Arrays) -> DenseOutcome | None:
    """The results of the task, which end with the rank, and whether any item is left declined.

    None if no kernel serves.

    `arrays` holds A, B, the weights, the ridge, rtol and atol. For "gradients" the cotangent
    follows, and for "solves" the short side. Absent ones at the end may be left out.
    """
    A = arrays[0]
    backend = backend_of(A)
    context = kernel_context(backend, A)
    if context is None:
        return None
    arrays = backend.addressable(arrays)
    key = context, request, backend.layouts(arrays)
    try:
        plan = _plans[key]
    except KeyError:
        if len(_plans) >= _MOST_PLANS:
            _plans.clear()
        plan = _plans[key] = None if 0 in A.shape else _plan(backend, request, arrays)
    return plan and plan(arrays)
