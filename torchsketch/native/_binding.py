"""Finds the dense kernels beside an array, and binds them to a job."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

from torchsketch._core import Array, Arrays, Backend, backend_of
from torchsketch.native._cpu import cpu_kernel, host_extension, instruction_set, thread_count
from torchsketch.native.cuda import Card, CudaCall, dense_steps, device_of
from torchsketch.native.jobs import Algorithm, Job, Slot, Wiring, choice

# The CPU kernel of each algorithm that solves.
_FAMILIES = {
    "general": "dense",
    "lanes": "dense",
    "gram": "gram",
    "gram in double": "gram",
    "inverse": "inverse",
}
# Cards for computing run float64 at half speed, and the others 32 or 64 times slower.
_MOST_DOUBLE_SLOWDOWN = 4

#: Takes the arguments, and returns the results and the least rank if that is negative, or else 0.
#: It is DECLINED if an item is left undone. On a GPU the host cannot see the ranks, and it is 0.
BoundKernels: TypeAlias = Callable[[Arrays], tuple[Arrays, int]]


def kernel_context(backend: Backend, like: Array) -> Hashable:
    """Return all that the choice of a kernel depends on, besides the arguments."""
    place = backend.place(like)
    if place == "cuda":
        return place, choice(), backend.cuda_index(like), backend.is_capturing(like)
    return place, choice(), thread_count()


def kernel_place(backend: Backend, like: Array) -> str | None:
    """Return where kernels may work on this array: "cpu", "cuda" or None."""
    if backend.place(like) == "cpu":
        return "cpu" if instruction_set() else None
    return "cuda" if device_of(backend, like) else None


def has_fast_double(backend: Backend, like: Array) -> bool:
    device = device_of(backend, like)
    return device is None or device.double_slowdown <= _MOST_DOUBLE_SLOWDOWN


def bind(
    like: Array, job: Job, algorithms: Sequence[Algorithm], wiring: Wiring
) -> BoundKernels | None:
    """Return what runs the job beside `like`, or None if it does not fit the device.

    Each algorithm takes the items that the one before it declined.
    """
    backend = backend_of(like)
    single = backend.is_single(like.dtype)
    if not job.decomposes and Slot.INVERSE in job.strides and "products" not in algorithms:
        inputs = [x for x in wiring.inputs if x[1] != Slot.INVERSE]
        job, wiring = job.without(Slot.INVERSE), wiring._replace(inputs=inputs)
    if device := device_of(backend, like):
        card = Card(device.multiprocessors, device.shared_bytes)
        steps = dense_steps(job, algorithms, 4 if single else 8, card)
        return steps and CudaCall(backend, device, steps, wiring)
    stages, instructions = [], instruction_set() or ""
    for place, algorithm in enumerate(x for x in algorithms if x != "own kernels"):
        mode = job.mode._replace(
            resumes=place > 0, widens=algorithm == "gram in double", in_lanes=algorithm == "lanes"
        )
        family = "factors" if job.decomposes else _FAMILIES[algorithm]
        kernel = cpu_kernel(instructions, family, single)
        stages.append((kernel, job._replace(mode=mode).packed()))
    address = None if backend.has_buffer_protocol else backend.address
    return host_extension().DenseCall(
        stages, job.operation, thread_count(), single, *wiring, address
    )
