"""Finds the library that arguments belong to, and brings them to one device and dtype."""

from __future__ import annotations

import functools
import sys
from typing import Any

import numpy as np

from torchsketch.backends._base import Array, Backend
from torchsketch.backends._numpy import BACKEND as NUMPY


@functools.cache
def _standard_backend(xp: Any) -> Backend:
    return Backend(xp.__name__, xp)


_BY_TYPE: dict[type, Backend] = {np.ndarray: NUMPY}


def find_backend(x: Any) -> Backend | None:
    """The backend of an array; None for numbers, lists and the like. Imports no library."""
    backend = _BY_TYPE.get(type(x))
    if backend is None:
        backend = _identify(x)
        if backend is not None:
            _BY_TYPE[type(x)] = backend
    return backend


def _identify(x: Any) -> Backend | None:
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(x, torch.Tensor):
        import torchsketch.backends._torch as torch_backend

        return torch_backend.BACKEND
    if isinstance(x, np.ndarray):
        return NUMPY
    cupy = sys.modules.get("cupy")
    if cupy is not None and isinstance(x, cupy.ndarray):
        import torchsketch.backends._cupy as cupy_backend

        return cupy_backend.BACKEND
    if hasattr(x, "__array_namespace__") and not isinstance(x, np.generic):
        return _standard_backend(x.__array_namespace__())
    return None


def backend_of(x: Any) -> Backend:
    return _BY_TYPE.get(type(x)) or find_backend(x) or NUMPY


def _host_array(name: str, value: Any) -> Array:
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} must be dense here, but is sparse; pass {name}.toarray()")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"{name} cannot be read as an array ({error}); "
            "pass one array, or lists of numbers with rows of equal length"
        ) from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, but is {value!r:.60}")
    return array


def on_device_of(like: Array, like_name: str, name: str, value: Any) -> Array:
    """The argument `name` as an array beside `like`. Only lists and numbers are moved there."""
    backend, own = backend_of(like), find_backend(value)
    if own is None:
        host = _host_array(name, value)
        if host.dtype.kind not in "fc":
            return backend.from_host(host, like)
        dtype = backend.working_dtypes.get(like.dtype, backend.default_float())
        if host.dtype.kind == "c":
            return backend.from_host(
                host, like, backend.xp.result_type(dtype, backend.xp.complex64)
            )
        return backend.from_host(host, like, backend.real_dtype(dtype))
    if own is not backend:
        raise TypeError(
            f"{name} is a {own.name} array, but {like_name} is a {backend.name} array; "
            f"convert {name} to {backend.name}"
        )
    if backend.device(value) != backend.device(like):
        raise ValueError(
            f"{name} is on {backend.device(value)}, but {like_name} is on {backend.device(like)}; "
            "move both to one device"
        )
    return backend.accept(name, value)


def _require_whole_numbers(backend: Backend, name: str, x: Array) -> None:
    if not backend.xp.isdtype(x.dtype, ("bool", "integral")):
        raise TypeError(
            f"{name} has dtype {x.dtype}, which is not supported; convert it to float32 or float64"
        )


def floating_arrays(**arguments: Any) -> tuple[Backend, list[Array], Any]:
    """The arguments' backend, the arguments in the dtype to compute in, and the result's dtype."""
    arrays = list(arguments.values())
    first = arrays[0]
    backend = _BY_TYPE.get(type(first))
    if backend is not None and backend.are_ready(arrays):
        return backend, arrays, first.dtype
    for leader, like in arguments.items():
        backend = find_backend(like)
        if backend is not None:
            like = backend.accept(leader, like)
            break
    if backend is None:
        return floating_arrays(**{name: _host_array(name, x) for name, x in arguments.items()})

    arrays, dtype = [], None
    for name, value in arguments.items():
        x = like if name == leader else on_device_of(like, leader, name, value)
        arrays.append(x)
        if x.dtype not in backend.working_dtypes:
            _require_whole_numbers(backend, name, x)
        elif dtype is None:
            dtype = x.dtype
        elif dtype != x.dtype and (backend.is_complex(x) or find_backend(value) is not None):
            dtype = backend.xp.result_type(dtype, x.dtype)
    if dtype is None:
        dtype = backend.default_float()
    working = backend.working_dtypes[dtype]
    return backend, [backend.cast(x, working) for x in arrays], dtype
