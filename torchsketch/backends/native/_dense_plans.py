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
    Compare,
    DenseCall,
    dense_call,
    kernel_context,
    name_of,
)
from torchsketch.backends.native._factor_jobs import FactorRequest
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
    SHORT_OUT,
    SHORT_SIDE,
    SOLVE_TALL,
    SOLVE_WIDE,
    WEIGHTS,
    WEIGHTS_OUT,
    Algorithm,
    Job,
    Mode,
    Operands,
    Outcome,
    Placement,
    Rounding,
    Sizes,
    Task,
    item_stride,
    strides_by_slot,
)

_MOST_PLANS = 512


def _only_qr(request: DenseRequest, arrays: Arrays) -> Sequence[Algorithm]:
    return ("qr",)


class DenseRequest(NamedTuple):
    task: Task
    #: What CUDA kernels must pass before their first use.
    compare: Compare
    #: Whether the entries were given in single precision.
    single: bool = False
    #: For "gradients": which of A, B, the weights and the ridge need one.
    needs: tuple[bool, ...] = ()
    #: Names the algorithms, from sizes, strides and dtype alone. It is asked once for each plan.
    #: Each takes the items that the one before it declined, where they lie.
    choose: Callable[[DenseRequest, Arrays], Sequence[Algorithm]] = _only_qr

    def algorithms(self, arrays: Arrays) -> Sequence[Algorithm]:
        return self.choose(self, arrays)

    def job(self, arrays: Arrays) -> tuple[Job, Operands]:
        """For arrays whose batch axes one stride walks."""
        return _dense_job(self, arrays)


Request: TypeAlias = DenseRequest | FactorRequest


_plans: dict[Any, DenseCall | None] = {}


def _operation(task: Task, A: Array) -> int:
    if task == "lstsq":
        return SOLVE_WIDE if A.shape[-2] < A.shape[-1] else SOLVE_TALL
    return PINV if task == "pinv" else GRADIENT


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


def _dense_job(request: DenseRequest, arrays: Arrays) -> tuple[Job, Operands]:
    A, B = arrays[:2]
    backend, batch, wide = backend_of(A), A.shape[:-2], A.shape[-2] < A.shape[-1]
    columns, rows = sorted(A.shape[-2:])
    sizes = Sizes(rows, columns, columns if B is None else math.prod(B.shape[A.ndim - 1 :]))
    given, other = (SHORT_SIDE, LONG_SIDE) if wide else (LONG_SIDE, SHORT_SIDE)
    cotangent = (LONG_SIDE, not wide) if B is None else (other, False)
    others = [(slot, False) for slot in (given, WEIGHTS, RIDGE, RTOL, ATOL)]
    places = [(MATRIX, wide), *others, cotangent]
    inputs = {
        position: Placement(slot, tuple(x.shape), backend.strides(x), transposed)
        for position, (x, (slot, transposed)) in enumerate(zip(arrays, places, strict=False))
        if x is not None
    }
    outputs = _results(request, A, B)
    job = Job(
        _operation(request.task, A),
        math.prod(batch),
        sizes,
        Mode(imaginary=backend.is_complex(A) * (-1 if wide else 1)),
        Rounding(default_rtol(A, request.single), entry_eps(A, request.single)),
        strides_by_slot(batch, [*inputs.values(), *outputs]),
    )
    dtypes = {RANK: backend.xp.int64, RESIDUALS: backend.real_dtype(A.dtype)}
    return job, Operands(
        [(position, x.slot) for position, x in inputs.items()],
        [(x.slot, backend.allocator(x.shape, A, dtypes.get(x.slot, A.dtype))) for x in outputs],
    )


def _call_on_flat(request: Request, arrays: Arrays) -> DenseCall | None:
    backend, A = backend_of(arrays[0]), arrays[0]
    algorithms = () if 0 in A.shape else request.algorithms(arrays)
    if not algorithms:
        return None
    job, operands = request.job([_with_flat_batch(backend, x, A.shape[:-2]) for x in arrays])
    return (
        dense_call(backend, A, job, algorithms, operands, request.compare)
        if job.sizes.nrhs
        else None
    )


def _plan(request: Request, arrays: Arrays) -> DenseCall | None:
    backend, batch, call = (
        backend_of(arrays[0]),
        arrays[0].shape[:-2],
        _call_on_flat(request, arrays),
    )
    if call is None or all(
        x is None or item_stride(batch, backend.strides(x)) is not None for x in arrays
    ):
        return call
    return lambda given: call([_with_flat_batch(backend, x, batch) for x in given])


def kernel_serving(request: Request, arrays: Arrays) -> str:
    """The name of what `run_dense` would run."""
    return name_of(_call_on_flat(request, arrays))


def _with_flat_batch(backend: Backend, x: Any, batch: Sequence[int]) -> Any:
    """`x`, or a copy if one stride does not walk its batch axes."""
    if x is None or item_stride(batch, backend.strides(x)) is not None:
        return x
    flat = backend.xp.reshape(x, (math.prod(batch), *x.shape[len(batch) :]))
    return backend.xp.reshape(flat, x.shape)


def run_dense(request: Request, arrays: Arrays) -> Outcome | None:
    """What the kernels make of the task, or None if none serves.

    For a DenseRequest, `arrays` holds A, B, the weights, the ridge, rtol and atol. For "gradients"
    the cotangent follows, and for "solves" the short side. Absent ones at the end may be left out.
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
        plan = _plans[key] = _plan(request, arrays)
    return plan and plan(arrays)
