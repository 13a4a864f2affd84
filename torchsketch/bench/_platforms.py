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


def _torch_platform(name: str, index: int | None) -> Platform:
    torch, device = _import("torch"), name.partition("-")[2]
    if device == "cuda" and not torch.cuda.is_available():
        built = torch.backends.cuda.is_built()
        raise Unavailable(
            "torch finds no CUDA device" if built else "this torch has no CUDA support"
        )
    if device == "mps" and not torch.backends.mps.is_available():
        raise Unavailable("torch finds no Apple GPU")
    place = torch.device(device, index)
    synchronize = {"cuda": partial(torch.cuda.synchronize, place), "mps": torch.mps.synchronize}
    return Platform(
        name, torch, partial(torch.as_tensor, device=place), synchronize.get(device, lambda: None)
    )


def _cupy_platform(index: int | None) -> Platform:
    cupy = _import("cupy")
    try:
        cupy.cuda.Device(index).use()
    except RuntimeError as error:
        raise Unavailable(f"CuPy finds no CUDA device ({error})") from error
    return Platform("cupy", cupy, cupy.asarray, cupy.cuda.Device(index).synchronize)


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
