"""Which dense kernel serves a call."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple, Protocol

from torchsketch.backends import _cpu
from torchsketch.backends._base import Array, Backend
from torchsketch.backends._dense_job import GRADIENT, Sizes
from torchsketch.backends._selection import choice
from torchsketch.backends.cuda._dense_tiers import Tier, tier_for
from torchsketch.backends.cuda._driver import Launch
from torchsketch.backends.cuda._program import Program, device_of, program

# Beyond these, LAPACK's factorizations are faster.
_MOST_COLUMNS, _MOST_SQUARE_COLUMNS = 1024, 640
_MOST_GRADIENT_COLUMNS = 256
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


class _CudaKernel(NamedTuple):
    backend: Backend
    program: Program
    tier: Tier
    shape: Launch
    compare: Callable[[Array], None]

    @property
    def name(self) -> str:
        return "portable" if self.program.failure else f"cuda ({self.tier.source.label})"

    @property
    def rows_at_once(self) -> int:
        return self.tier.chunk

    def __call__(self, job: bytes, like: Array) -> bool:
        backend, entries = self.backend, self.tier.global_entries * self.shape.blocks
        if not self.program.is_usable(backend, like, self.compare):
            return False
        # The allocator reuses this memory only for later work on the same stream.
        workspace = backend.empty((entries,), like) if entries else None
        trailer = self.tier.trailer(backend.address(workspace) if entries else 0)
        self.program.launch("dense", self.shape, backend, like, job + trailer)
        return True


def context(backend: Backend, like: Array) -> Hashable:
    """All that the choice of a kernel depends on besides sizes; None where there are no kernels."""
    place = backend.place(like)
    if place == "cpu":
        return backend, like.dtype, choice(), _cpu.thread_count()
    return (
        (backend, like.dtype, choice(), place, backend.cuda_index(like))
        if place == "cuda"
        else None
    )


def _cpu_kernel(operation: int, sizes: Sizes, single: bool) -> DenseKernel | None:
    # The gradient kernel reports no ranks, so it cannot hand items back.
    most_columns = _MOST_GRADIENT_COLUMNS if operation == GRADIENT else _MOST_COLUMNS
    if sizes.rows < 4 * sizes.columns:
        most_columns = min(most_columns, _MOST_SQUARE_COLUMNS)
    name = _cpu.instruction_set()
    if name is None or sizes.columns > most_columns or sizes.sides > _MOST_SIDES:
        return None
    return _CpuKernel(name, operation, _cpu.kernel(name, "dense", single), _cpu.thread_count())


def dense_kernel(
    backend: Backend,
    like: Array,
    operation: int,
    sizes: Sizes,
    count: int,
    compare: Callable[[int, Sizes, Array], None],
) -> DenseKernel | None:
    """The kernel for `count` items with the dtype and device of `like`, or None.

    Before its first use, a CUDA kernel must pass `compare(operation, sizes, like)`.
    """
    if backend.is_complex(like) or not count or 0 in sizes:
        return None
    single = backend.is_single(like.dtype)
    if backend.place(like) == "cpu":
        return _cpu_kernel(operation, sizes, single)
    device = device_of(backend, like)
    if device is None:
        return None
    tier = tier_for(operation, sizes, 4 if single else 8, device.shared_bytes)
    if tier is None:
        return None
    # Three chunks show as much as any number, and keep the comparison small.
    sample = sizes._replace(rows=min(sizes.rows, max(3 * tier.chunk - 1, sizes.columns + 1)))
    return _CudaKernel(
        backend,
        program(device, tier.source, ("dense",)),
        tier,
        tier.launch(count, device.multiprocessors),
        partial(compare, operation, sample),
    )
