"""Where dense kernels can run, and the function of arrays that runs them there."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

from torchsketch._core import Array, Arrays, Backend
from torchsketch.backends.native._cpu import (
    cpu_kernel,
    host_extension,
    instruction_set,
    thread_count,
)
from torchsketch.backends.native.cuda import CudaCall, Sample, device_of
from torchsketch.backends.native.jobs import Algorithm, Job, Operands, Outcome, choice

_FAMILIES = {
    "qr": "dense",
    "gram": "gram",
    "gram in double": "gram",
    "inverse": "inverse",
    "factors": "factors",
}
# Cards for computing run float64 at half speed, and the others 32 or 64 times slower.
_MOST_DOUBLE_SLOWDOWN = 4

#: Raises Mismatch if the kernels beside an array are wrong on a known batch.
Compare: TypeAlias = Callable[[Sample, Array], None]
#: Takes the arguments. It gives None if the kernels turn out not to be usable.
DenseCall: TypeAlias = Callable[[Arrays], Outcome | None]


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


def kernel_place(backend: Backend, like: Array) -> str | None:
    """Where kernels may work on this array: "cpu", "cuda" or None."""
    if backend.place(like) == "cpu":
        return "cpu" if instruction_set() else None
    return "cuda" if device_of(backend, like) else None


def has_fast_double(backend: Backend, like: Array) -> bool:
    device = device_of(backend, like)
    return device is None or device.double_slowdown <= _MOST_DOUBLE_SLOWDOWN


def dense_call(
    backend: Backend,
    like: Array,
    job: Job,
    algorithms: Sequence[Algorithm],
    operands: Operands,
    compare: Compare,
) -> DenseCall | None:
    """Each algorithm takes the items that the one before it declined. None if no kernel serves."""
    if backend.place(like) != "cpu":
        device = device_of(backend, like)
        if device is None:
            return None
        return CudaCall.planned(backend, like, device, job, algorithms, operands, compare)
    name, single = instruction_set(), backend.is_single(like.dtype)
    if name is None:
        return None
    stages = []
    for place, algorithm in enumerate(algorithms):
        mode = job.mode._replace(resumes=place > 0, widens=algorithm == "gram in double")
        stages.append(
            (cpu_kernel(name, _FAMILIES[algorithm], single), job._replace(mode=mode).header())
        )
    address = None if backend.has_buffer_protocol else backend.address
    return host_extension().DenseCall(stages, job.operation, thread_count(), *operands, address)


def name_of(call: DenseCall | None) -> str:
    if isinstance(call, CudaCall):
        return call.name
    return (call and instruction_set()) or "portable"
