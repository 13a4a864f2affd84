"""A residual and its product with T', in one pass over T. See kernels/cpu/residual_job.h."""

from __future__ import annotations

import math
from typing import Any

from torchsketch._core import Array, backend_of
from torchsketch.native._cpu import cpu_kernel, instruction_set, thread_count
from torchsketch.native.jobs import declared_struct

_JOB = declared_struct("cpu/residual_job.h", "ResidualJob")
# With more, two matrix products are faster.
MOST_RESIDUAL_NRHS = 8


def residual_kernel_serves(T: Array, nrhs: int) -> bool:
    backend = backend_of(T)
    if backend.place(T) != "cpu" or backend.is_complex(T) or not 0 < nrhs <= MOST_RESIDUAL_NRHS:
        return False
    return backend.strides(T)[-1] == 1 and instruction_set() is not None


def residual_by_kernel(T: Array, L: Array | None, z: Array) -> tuple[Array, Array]:
    """Return r = L - T z and T'r, for one matrix that the kernel serves. L may be None for zero."""
    backend, (rows, columns), nrhs = backend_of(T), T.shape, z.shape[-1]
    # As many slabs as rows in each keeps both kinds of sum short.
    slabs, (T,) = math.isqrt(rows), backend.addressable([T])
    shapes = (nrhs, columns), (nrhs, rows), (slabs, nrhs, columns)
    buffers: list[Any] = [backend.full(shape, 0, T) for shape in shapes]
    vectors, r, partial_sums = buffers
    vectors[...] = backend.transpose(z)
    if L is not None:
        r[...] = backend.transpose(L)
    addresses = map(backend.address, (T, vectors, r, partial_sums))
    job = _JOB.pack(rows, columns, nrhs, backend.strides(T)[0], slabs, *addresses)
    kernel = cpu_kernel(instruction_set() or "", "residual", backend.is_single(T.dtype))
    kernel(0, job, thread_count())
    return backend.transpose(r), backend.transpose(backend.xp.sum(partial_sums, axis=0))
