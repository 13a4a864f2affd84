"""pinv, lstsq and their gradients by a compiled kernel. Each returns None if none serves.

Python's overhead exceeds the work on a small batch. So all that follows from shapes, strides,
dtype and device is planned once, and a call only allocates and fills in addresses.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torchsketch.backends import Array, Backend, _dense
from torchsketch.backends import _dense_job as job
from torchsketch.backends._dense_job import Operand, Sizes
from torchsketch.linalg import _self_test
from torchsketch.linalg._cutoff import Filter, default_rtol

_MOST_PLANS = 512


class _Plan(NamedTuple):
    kernel: _dense.DenseKernel
    header: bytes
    #: The position among the arguments, and the slot, of each input that is present.
    inputs: Sequence[tuple[int, int]]
    #: The slot, shape and dtype of each output.
    outputs: Sequence[tuple[int, tuple[int, ...], Any]]


_plans: dict[Any, _Plan | None] = {}


def _sizes(A: Array, sides: int | None) -> Sizes:
    columns, rows = sorted(A.shape[-2:])
    return Sizes(rows, columns, columns if sides is None else sides)


def select(backend: Backend, A: Array, sides: int | None, gradient: bool = False) -> Any:
    """The kernel for pinv (`sides` is None) or lstsq, or for their gradients; or None."""
    solver = job.SOLVE_WIDE if A.shape[-2] < A.shape[-1] else job.SOLVE_TALL
    operation = job.GRADIENT if gradient else job.PINV if sides is None else solver
    count = math.prod(A.shape[:-2])
    return _dense.dense_kernel(backend, A, operation, _sizes(A, sides), count, compare)


def compare(operation: int, sizes: Sizes, like: Array) -> None:
    """Raises Mismatch if the kernel for these sizes beside `like` is wrong on a known batch."""
    _self_test.compare(_run, operation, sizes, like)


def _outputs(A: Array, B: Array, needs: Sequence[bool], rows_at_once: int) -> list[Operand]:
    """What a kernel writes, in the order in which it is returned."""
    *batch, m, n = A.shape
    wide, rank = m < n, Operand(job.RANK, tuple(batch))
    like_A = Operand(job.MATRIX_OUT, tuple(A.shape), transposed=wide)
    if needs:
        gradients = [
            like_A,
            Operand(job.SHORT_OUT if wide else job.LONG_OUT, () if B is None else tuple(B.shape)),
            Operand(job.WEIGHTS_OUT, (*batch, m)),
            Operand(job.RIDGE_OUT, tuple(batch)),
        ]
        return [x for x, needed in zip(gradients, needs, strict=True) if needed]
    if B is None:
        return [Operand(job.MATRIX_OUT, (*batch, n, m), transposed=not wide), rank]
    sides = B.shape[len(batch) + 1 :]
    solution = Operand(job.LONG_OUT if wide else job.SHORT_OUT, (*batch, n, *sides))
    residuals = Operand(job.RESIDUALS, (*batch, *sides), transposed=True)
    scratch = [like_A] if wide and n > rows_at_once else []
    return [solution, residuals, rank, *scratch]


def _plan(backend: Backend, arrays: Sequence[Array], needs: Sequence[bool]) -> _Plan | None:
    A, B = arrays[:2]
    wide, sides = A.shape[-2] < A.shape[-1], None if B is None else math.prod(B.shape[A.ndim - 1 :])
    kernel = select(backend, A, sides, bool(needs))
    if kernel is None:
        return None
    given, other = (job.SHORT_SIDE, job.LONG_SIDE) if wide else (job.LONG_SIDE, job.SHORT_SIDE)
    cotangent = (job.LONG_SIDE, not wide) if B is None else (other, False)
    others = [(slot, False) for slot in (given, job.WEIGHTS, job.RIDGE, job.RTOL, job.ATOL)]
    places = [(job.MATRIX, wide), *others, cotangent]
    inputs = {
        position: Operand(slot, tuple(x.shape), backend.strides(x), transposed)
        for position, (x, (slot, transposed)) in enumerate(zip(arrays, places, strict=False))
        if x is not None
    }
    outputs = _outputs(A, B, needs, kernel.rows_at_once)
    return _Plan(
        kernel,
        job.header(A.shape[:-2], _sizes(A, sides), default_rtol(A), [*inputs.values(), *outputs]),
        [(position, x.slot) for position, x in inputs.items()],
        [(x.slot, x.shape, backend.xp.int64 if x.slot == job.RANK else A.dtype) for x in outputs],
    )


def _with_flat_batch(backend: Backend, x: Array, batch: Sequence[int]) -> Array:
    """`x`, or a copy if one stride does not walk its batch axes."""
    if x is None or job.item_stride(batch, backend.strides(x)) is not None:
        return x
    return backend.xp.reshape(backend.xp.reshape(x, (-1, *x.shape[len(batch) :])), x.shape)


def _run(backend: Backend, arrays: Sequence[Array], needs: Sequence[bool] = ()) -> Any:
    """`arrays` holds A, B, the weights, the fields of a Filter and, with `needs`, the cotangent."""
    A = arrays[0]
    shape, context = A.shape, _dense.context(backend, A)
    if context is None:
        return None
    arrays = backend.addressable(arrays)
    if len(shape) > 3 and 0 not in shape:
        arrays = [_with_flat_batch(backend, x, shape[:-2]) for x in arrays]
    key = (context, needs, *[x if x is None else (x.shape, backend.strides(x)) for x in arrays])
    try:
        plan = _plans[key]
    except KeyError:
        if len(_plans) >= _MOST_PLANS:
            _plans.clear()
        plan = _plans[key] = _plan(backend, arrays, needs)
    if plan is None:
        return None
    addresses, results = [0] * (job.RANK + 1), []
    for position, slot in plan.inputs:
        addresses[slot] = backend.address(arrays[position])
    for slot, size, dtype in plan.outputs:
        results.append(backend.empty(size, A, dtype))
        addresses[slot] = backend.address(results[-1])
    return results if plan.kernel(plan.header + job.ADDRESSES.pack(*addresses), A) else None


def pinv(backend: Backend, A: Array, options: Filter) -> Any:
    return _run(backend, (A, None, None, *options))


def lstsq(backend: Backend, A: Array, B: Array, weights: Array, options: Filter) -> Any:
    results = _run(backend, (A, B, weights, *options))
    return results and results[:3]


def lstsq_at_once(backend: Backend, A: Array, B: Array) -> Any:
    """For plain arrays that are not yet checked. None also unless a kernel can finish the call."""
    shape, given = A.shape, B.shape
    if len(shape) < 2 or shape[:-1] not in (given, given[:-1]):
        return None
    if min(shape[-1], shape[-2]) > job.MOST_JACOBI_COLUMNS:
        return None
    results = _run(backend, (A, B))
    return results and results[:3]


def gradients(
    backend: Backend, operands: Sequence[Array], cotangent: Array, needs: Sequence[bool]
) -> Any:
    """The gradients in A, B, the weights and the ridge, which `operands` and `needs` start with.

    Without B, they are those of the pseudoinverse.
    """
    results = _run(backend, (*operands, cotangent), tuple(needs[:4]))
    return results and [results.pop(0) if needed else None for needed in needs[:4]]
