"""A residual and its product with T', in one pass over T. See kernels/cpu/residual_job.h."""

from __future__ import annotations

import math
import struct

from torchsketch.backends import _cpu
from torchsketch.backends._base import Array
from torchsketch.backends._dispatch import backend_of

_JOB = struct.Struct("5q4Q")
# With more, two matrix products are faster.
_MOST_SIDES = 8


def serves(T: Array, sides: int) -> bool:
    backend = backend_of(T)
    if backend.place(T) != "cpu" or backend.is_complex(T) or not 0 < sides <= _MOST_SIDES:
        return False
    return backend.strides(T)[-1] == 1 and _cpu.instruction_set() is not None


def residual(T: Array, L: Array, z: Array) -> tuple[Array, Array]:
    """r = L - T z and T'r, for one matrix that the kernel `serves`. L may be None for zero."""
    backend, (rows, columns), sides = backend_of(T), T.shape, z.shape[-1]
    # As many slabs as rows in each keeps both kinds of sum short.
    slabs, (T,) = math.isqrt(rows), backend.addressable([T])
    shapes = (sides, columns), (sides, rows), (slabs, sides, columns)
    vectors, r, shares = (backend.full(shape, 0, T) for shape in shapes)
    vectors[...] = backend.transpose(z)
    if L is not None:
        r[...] = backend.transpose(L)
    addresses = map(backend.address, (T, vectors, r, shares))
    job = _JOB.pack(rows, columns, sides, backend.strides(T)[0], slabs, *addresses)
    kernel = _cpu.kernel(_cpu.instruction_set() or "", "residual", backend.is_single(T.dtype))
    kernel(0, job, _cpu.thread_count())
    return backend.transpose(r), backend.transpose(backend.xp.sum(shares, axis=0))
