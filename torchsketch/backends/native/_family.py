"""Finds the kernel of a family that has one entry point on the CPU and one on CUDA."""

from __future__ import annotations

import struct
from collections.abc import Callable

from torchsketch._core import Array, Backend
from torchsketch.backends.native._cpu import cpu_kernel, instruction_set, thread_count
from torchsketch.backends.native.cuda import Launch, Source, device_of, program

#: Takes the operation, the packed job, and how many CUDA threads it could keep busy.
Runner = Callable[[int, bytes, int], object]


def source_of(family: str, single: bool) -> Source:
    label = f"{family} {'float32' if single else 'float64'}"
    return Source(label, f"{family}.cu", (("TS_REAL", "float" if single else "double"),))


def runner(
    backend: Backend, like: Array, family: str, compare: Callable[[Array], None], threads: int = 128
) -> Runner | None:
    """The kernel for the precision and device of `like`. On CUDA it must first pass `compare`."""
    single = backend.is_single(like.dtype)
    if backend.place(like) == "cpu":
        name = instruction_set()
        if name is None:
            return None
        kernel = cpu_kernel(name, family, single)
        return lambda operation, job, _: kernel(operation, job, thread_count())
    device = device_of(backend, like)
    if device is None:
        return None
    loaded = program(device, source_of(family, single), (family,))

    def launch(operation: int, job: bytes, tasks: int) -> None:
        shape = Launch(max(-(-tasks // threads), 1), threads)
        loaded.launch(family, shape, backend, like, job + struct.pack("q", operation))

    return launch if loaded.is_usable(backend, like, compare) else None
