"""The libraries and devices that benchmarks can run on."""

from __future__ import annotations

import contextlib
import importlib
import importlib.metadata
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from torchsketch._core import ArrayOut
from torchsketch.bench import _memory

NAMES = ("numpy", "torch-cpu", "torch-cuda", "torch-mps", "cupy")


class Unavailable(Exception):
    """A platform or a case cannot run here. The message says why."""


@dataclass(frozen=True)
class Platform:
    name: str
    #: The module numpy, torch or cupy.
    library: Any
    #: Moves a NumPy array here.
    array: Callable[[Any], ArrayOut]
    synchronize: Callable[[], None] = lambda: None
    peak_memory: Callable[[_memory.Run], int | None] = _memory.host_peak
    #: The device's name, unless it is the processor.
    hardware: str | None = None

    @property
    def library_name(self) -> str:
        return self.name.partition("-")[0]


def _import(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise Unavailable(f"{error.name} is not installed") from error
    except (ImportError, OSError) as error:
        raise Unavailable(f"{name} does not load: {str(error).strip().splitlines()[0]}") from error


def _torch_platform(name: str, index: int | None) -> Platform:
    torch, device = _import("torch"), name.partition("-")[2]
    if device == "cuda" and not torch.cuda.is_available():
        built = torch.backends.cuda.is_built()
        raise Unavailable(
            "torch finds no CUDA device" if built else "this torch has no CUDA support"
        )
    if device == "mps" and not torch.backends.mps.is_available():
        raise Unavailable("torch finds no Apple GPU")
    if device == "cuda" and (index or 0) >= torch.cuda.device_count():
        raise Unavailable(f"torch finds only {torch.cuda.device_count()} CUDA devices")
    place = torch.device(device, index)
    array = partial(torch.as_tensor, device=place)
    if device == "cuda":
        wait, peak = (
            partial(torch.cuda.synchronize, place),
            partial(_memory.torch_cuda_peak, torch, place),
        )
        return Platform(name, torch, array, wait, peak, torch.cuda.get_device_name(place))
    if device == "mps":
        peak = partial(_memory.pool_peak, torch.mps.empty_cache, torch.mps.driver_allocated_memory)
        return Platform(name, torch, array, torch.mps.synchronize, peak, "Apple GPU")
    return Platform(name, torch, array)


def _cupy_platform(index: int | None) -> Platform:
    cupy = _import("cupy")
    try:
        cupy.cuda.Device(index).use()
    except RuntimeError as error:
        raise Unavailable(f"CuPy finds no CUDA device ({error})") from error
    device, pool = cupy.cuda.Device(index), cupy.get_default_memory_pool()
    peak = partial(_memory.pool_peak, pool.free_all_blocks, pool.total_bytes)
    hardware = cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode()
    return Platform("cupy", cupy, cupy.asarray, device.synchronize, peak, hardware)


def platform_named(name: str, index: int | None = None) -> Platform:
    """The platform of one of NAMES, on its current device by default. Raises Unavailable."""
    if name == "numpy":
        return Platform(name, np, np.asarray)
    return _cupy_platform(index) if name == "cupy" else _torch_platform(name, index)


def installed_versions() -> dict[str, str | None]:
    """The versions of the libraries that matter, without importing any."""

    def version(*distributions: str) -> str | None:
        for name in distributions:
            with contextlib.suppress(importlib.metadata.PackageNotFoundError):
                return importlib.metadata.version(name)
        return None

    names = ("numpy", "scipy", "array-api-compat", "torch", "cuda-bindings")
    cupy = version("cupy", "cupy-cuda13x", "cupy-cuda12x")
    return {**{name: version(name) for name in names}, "cupy": cupy}
