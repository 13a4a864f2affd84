"""The libraries and devices that benchmarks can run on."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsketch.backends import Array

NAMES = ("numpy", "torch-cpu", "torch-cuda", "torch-mps", "cupy")


class Unavailable(Exception):
    """A platform or a case cannot run here. The message says why."""


@dataclass(frozen=True)
class Platform:
    name: str
    #: The module numpy, torch or cupy.
    library: Any
    #: Moves a NumPy array here.
    array: Callable[[Any], Array]
    synchronize: Callable[[], None] = lambda: None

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


def _torch_platform(name: str) -> Platform:
    torch, device = _import("torch"), name.partition("-")[2]
    if device == "cuda" and not torch.cuda.is_available():
        built = torch.backends.cuda.is_built()
        raise Unavailable(
            "torch finds no CUDA device" if built else "this torch has no CUDA support"
        )
    if device == "mps" and not torch.backends.mps.is_available():
        raise Unavailable("torch finds no Apple GPU")
    synchronize = getattr(torch, device).synchronize if device != "cpu" else lambda: None
    return Platform(name, torch, lambda x: torch.as_tensor(x, device=device), synchronize)


def _cupy_platform() -> Platform:
    cupy = _import("cupy")
    try:
        cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise Unavailable(f"CuPy finds no CUDA device: {error}") from error
    return Platform("cupy", cupy, cupy.asarray, cupy.cuda.runtime.deviceSynchronize)


def platform(name: str) -> Platform:
    """The platform of one of NAMES. Raises Unavailable if it is absent."""
    if name == "numpy":
        return Platform(name, np, np.asarray)
    return _cupy_platform() if name == "cupy" else _torch_platform(name)
