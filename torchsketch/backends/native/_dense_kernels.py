"""Which dense kernel serves a call."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias, cast

from torchsketch._core import Array, Arrays, Backend
from torchsketch.backends.native._cpu import (
    cpu_kernel,
    host_extension,
    instruction_set,
    thread_count,
)
from torchsketch.backends.native.cuda import Launch, Program, Tier, device_of, program, tier_for
from torchsketch.backends.native.jobs import ADDRESSES, RANK, Algorithm, Sizes, choice

_FAMILIES = {"qr": "dense", "gram": "gram", "gram in double": "gram", "inverse": "inverse"}


#: The results, and whether any item is left declined.
DenseOutcome: TypeAlias = tuple[Arrays, bool]


class DenseKernel(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def rows_at_once(self) -> float:
        """Longer matrices need scratch memory for their reflectors from the caller."""

    def __call__(self, job: bytes, like: Array) -> bool | None:
        """Runs on the device of `like`, and says if it declined any item. None if it cannot run."""


class _CpuKernel(NamedTuple):
    name: str
    operation: int
    run: Callable[[int, bytes, int], bool]
    threads: int
    rows_at_once: float = math.inf

    def __call__(self, job: bytes, like: Array) -> bool:
        return self.run(self.operation, job, self.threads)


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

    def __call__(self, job: bytes, like: Array) -> bool | None:
        backend, entries = self.backend, self.tier.global_entries * self.shape.blocks
        if not self.program.is_usable(backend, like, self.compare):
            return None
        # The allocator reuses this memory only for later work on the same stream.
        workspace = backend.empty((entries,), like) if entries else None
        trailer = self.tier.trailer(backend.address(workspace) if entries else 0)
        self.program.launch("dense", self.shape, backend, like, job + trailer)
        return False


def kernel_context(backend: Backend, like: Array) -> Hashable:
    """All that the choice of a kernel depends on besides sizes; None where there are no kernels."""
    place = backend.place(like)
    if place == "cpu":
        return backend, like.dtype, choice(), thread_count()
    return (
        (backend, like.dtype, choice(), place, backend.cuda_index(like))
        if place == "cuda"
        else None
    )


def _cpu_kernel(algorithm: Algorithm, operation: int, single: bool) -> DenseKernel | None:
    name = instruction_set()
    if name is None:
        return None
    return _CpuKernel(
        name, operation, cpu_kernel(name, _FAMILIES[algorithm], single), thread_count()
    )


def dense_kernel(
    backend: Backend,
    like: Array,
    algorithm: Algorithm,
    operation: int,
    sizes: Sizes,
    count: int,
    compare: Callable[[int, Sizes, Array], None],
) -> DenseKernel | None:
    """The kernel for `count` items with the dtype and device of `like`, or None.

    Before its first use, a CUDA kernel must pass `compare(operation, sizes, like)`.
    """
    if not count or 0 in sizes:
        return None
    single = backend.is_single(like.dtype)
    if backend.place(like) == "cpu":
        return _cpu_kernel(algorithm, operation, single)
    device = None if backend.is_complex(like) or algorithm != "qr" else device_of(backend, like)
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


def kernel_place(backend: Backend, like: Array) -> str | None:
    """Where kernels may work on this array: "cpu", "cuda" or None."""
    place = backend.place(like)
    if place == "cpu":
        return place if instruction_set() else None
    return place if place == "cuda" and choice() != "off" else None


def bind(
    backend: Backend,
    stages: Sequence[tuple[DenseKernel, bytes]],
    inputs: Sequence[tuple[int, int]],
    outputs: Sequence[tuple[int, Callable[[], Array]]],
    results: int,
) -> Callable[[Arrays], DenseOutcome | None]:
    """The function of the arguments that runs each kernel on its job, until none is declined.

    `inputs` has the position among the arguments, and the slot, of each. `outputs` has the slot
    of each, and what makes it. Those after the first `results` are scratch memory.
    """
    first, header = stages[0]
    if isinstance(first, _CpuKernel):
        jobs = [(cast(_CpuKernel, kernel).run, job) for kernel, job in stages]
        address = None if backend.has_buffer_protocol else backend.address
        make = host_extension().DenseCall
        return make(jobs, first.operation, first.threads, inputs, outputs, address)

    def call(arrays: Arrays) -> DenseOutcome | None:
        addresses, made = [0] * (RANK + 1), []
        for position, slot in inputs:
            addresses[slot] = backend.address(arrays[position])
        for slot, allocate in outputs:
            made.append(output := allocate())
            addresses[slot] = backend.address(output)
        declined = first(header + ADDRESSES.pack(*addresses), arrays[0])
        return None if declined is None else (made[:results], declined)

    return call
