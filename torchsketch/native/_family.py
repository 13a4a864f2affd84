"""Finds the kernel of a family that has one source for the CPU and one for CUDA."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import NamedTuple

from torchsketch._core import Array, backend_of
from torchsketch.native._cpu import cpu_kernel, instruction_set, thread_count
from torchsketch.native.cuda import Card, Launch, Regime, device_of, regime, source_of


class Runner(NamedTuple):
    """The kernels of a family for one precision and device."""

    #: Takes the operation, the packed job, and for CUDA the entry point, its launch and any further
    #: whole numbers of its argument.
    run: Callable[..., object]
    #: None on the CPU.
    card: Card | None = None
    #: The bytes that no process has taken on that card.
    free_bytes: Callable[[], int] = lambda: 0
    #: On CUDA, what knows whether they have passed their first-use comparison.
    regime: Regime | None = None


def host_runner(family: str, single: bool) -> Runner | None:
    name = instruction_set()
    if name is None:
        return None
    kernel = cpu_kernel(name, family, single)
    return Runner(lambda operation, job, *_: kernel(operation, job, thread_count()))


def runner(like: Array, family: str) -> Runner | None:
    """Return the kernels of a family beside `like`, or None if there are none."""
    backend = backend_of(like)
    single = backend.is_single(like.dtype)
    if backend.place(like) == "cpu":
        return host_runner(family, single)
    device = device_of(backend, like)
    if device is None:
        return None
    kernels = regime(device, [source_of(family, 4 if single else 8)])

    def run(operation: int, job: bytes, entry: str, launch: Launch, *numbers: int) -> None:
        argument = job + struct.pack(f"{1 + len(numbers)}q", operation, *numbers)
        kernels.programs[0].launch(entry, launch, backend.cuda_stream(like), argument)

    card = Card(device.multiprocessors, device.shared_bytes)
    return Runner(run, card, device.free_bytes, kernels)
