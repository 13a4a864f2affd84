"""pinv, lstsq and their gradients by a compiled kernel. Each returns None if none serves."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torchsketch.backends import Array, Backend
from torchsketch.backends import _dense_job as slots
from torchsketch.backends._dense import DenseKernel, dense_kernel
from torchsketch.backends._dense_job import DenseJob, Sizes
from torchsketch.linalg._cutoff import Filter, default_rtol


def select(backend: Backend, A: Array, operation: int, sides: int | None) -> DenseKernel | None:
    *batch, m, n = A.shape
    return dense_kernel(backend, A, operation, _sizes(m, n, sides), math.prod(batch))


def _sizes(m: int, n: int, sides: int | None) -> Sizes:
    rows, columns = (n, m) if m < n else (m, n)
    return Sizes(rows, columns, columns if sides is None else sides)


def _job(backend: Backend, A: Array, sides: int | None, options: Filter) -> DenseJob:
    *batch, m, n = A.shape
    job = DenseJob(backend, batch, _sizes(m, n, sides))
    job.put(slots.MATRIX, A, transposed=m < n)
    for slot, option in zip((slots.RIDGE, slots.RTOL, slots.ATOL), options, strict=True):
        if option is not None:
            job.put(slot, option)
    return job


def _run_for_rank(kernel: DenseKernel, job: DenseJob, A: Array) -> Array:
    rank = job.backend.empty(job.batch, A, job.backend.xp.int64)
    kernel(job.pack(default_rtol(A), rank), job.count)
    return rank


def pinv(backend: Backend, A: Array, options: Filter) -> Sequence[Array] | None:
    kernel = select(backend, A, slots.PINV, None)
    if kernel is None:
        return None
    *batch, m, n = A.shape
    job = _job(backend, A, None, options)
    X = backend.empty((*batch, n, m), A)
    job.put(slots.MATRIX_OUT, X, transposed=m >= n)
    return X, _run_for_rank(kernel, job, A)


def lstsq(
    backend: Backend, A: Array, B: Array, weights: Array, options: Filter
) -> Sequence[Array] | None:
    *batch, m, n = A.shape
    sides, wide = B.shape[-1], m < n
    kernel = select(backend, A, slots.SOLVE_WIDE if wide else slots.SOLVE_TALL, sides)
    if kernel is None:
        return None
    job = _job(backend, A, sides, options)
    X, residuals = backend.empty((*batch, n, sides), A), backend.empty((*batch, sides), A)
    job.put(slots.SHORT_SIDE if wide else slots.LONG_SIDE, B)
    job.put(slots.WEIGHTS, weights)
    job.put(slots.LONG_OUT if wide else slots.SHORT_OUT, X)
    job.put(slots.RESIDUALS, residuals, transposed=True)
    if wide and n > kernel.rows_at_once:
        job.put(slots.MATRIX_OUT, backend.empty(A.shape, A), transposed=True)
    return X, residuals, _run_for_rank(kernel, job, A)


def gradients(
    backend: Backend,
    operands: Sequence[Array],
    options: Filter,
    cotangent: Array,
    needs: Sequence[bool],
) -> Sequence[Array] | None:
    """The gradients in A, B, the weights and the ridge. Without B, those of the pseudoinverse."""
    A, B, weights = operands
    wide = A.shape[-2] < A.shape[-1]
    sides = None if B is None else B.shape[-1]
    kernel = select(backend, A, slots.GRADIENT, sides)
    if kernel is None:
        return None
    job = _job(backend, A, sides, options)
    if B is None:
        job.put(slots.LONG_SIDE, cotangent, transposed=not wide)
    else:
        job.put(slots.LONG_SIDE, cotangent if wide else B)
        job.put(slots.SHORT_SIDE, B if wide else cotangent)
        job.put(slots.WEIGHTS, weights)
    results = [
        backend.empty(x.shape, A) if needed else None
        for x, needed in zip((*operands, options.ridge), needs, strict=True)
    ]
    job.put(slots.MATRIX_OUT, results[0], transposed=wide)
    job.put(slots.SHORT_OUT if wide else slots.LONG_OUT, results[1])
    job.put(slots.WEIGHTS_OUT, results[2])
    job.put(slots.RIDGE_OUT, results[3])
    kernel(job.pack(default_rtol(A)), job.count)
    return results
