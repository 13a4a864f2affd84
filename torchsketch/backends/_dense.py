"""Which dense kernel serves a call."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

from torchsketch.backends import _cpu
from torchsketch.backends._base import Array, Backend
from torchsketch.backends._dense_job import GRADIENT, MOST_JACOBI_COLUMNS, Sizes
from torchsketch.backends._selection import choice

# Beyond these, LAPACK's factorizations are faster.
_MOST_COLUMNS = 1024
_MOST_SIDES = 1024


class DenseKernel(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def rows_at_once(self) -> int:
        """Wide systems longer than this need scratch memory for their reflectors."""

    def __call__(self, job: bytes, like: Array) -> bool:
        """Runs on the device of `like`. Returns False if the portable path must run instead."""


class _CpuKernel(NamedTuple):
    name: str
    operation: int
    run: Callable[[int, bytes, int], None]
    threads: int
    rows_at_once: int = 256

    def __call__(self, job: bytes, like: Array) -> bool:
        self.run(self.operation, job, self.threads)
        return True


def context(backend: Backend, like: Array) -> Hashable:
    """All that the choice of a kernel depends on besides sizes; None where there are no kernels."""
    if backend.place(like) != "cpu":
        return None
    return backend, like.dtype, choice(), _cpu.thread_count()


def dense_kernel(
    backend: Backend, like: Array, operation: int, sizes: Sizes, count: int
) -> DenseKernel | None:
    """The kernel for `count` items with the dtype and device of `like`, or None."""
    if backend.is_complex(like) or backend.place(like) != "cpu" or not count or 0 in sizes:
        return None
    # The gradient kernel reports no ranks, so it cannot hand items back.
    most_columns = MOST_JACOBI_COLUMNS if operation == GRADIENT else _MOST_COLUMNS
    if sizes.columns > most_columns or sizes.sides > _MOST_SIDES:
        return None
    name = _cpu.instruction_set()
    if name is None:
        return None
    run = _cpu.kernel(name, "dense", backend.is_single(like.dtype))
    return _CpuKernel(name, operation, run, _cpu.thread_count())
