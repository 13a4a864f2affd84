"""Brings arguments to one library, device and dtype, without narrowing any of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsketch._core._backend import Backend
from torchsketch._core._dispatch import backend_of, find_backend
from torchsketch._core._types import Array, HostArray

# Single precision holds every whole number up to this.
_EXACT_IN_SINGLE = 2**24
# Within these bounds it keeps all of its digits, with a margin for rounding.
_LEAST_SINGLE, _MOST_SINGLE = 1e-37, 1e37


def _host_array(name: str, value: Any) -> HostArray:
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
    """Return the argument `name` as an array beside `like`. Only host data is moved there.

    Floating host data takes the precision of `like`.
    """
    backend, own = backend_of(like), find_backend(value)
    if own is None:
        host = _host_array(name, value)
        if host.dtype.kind not in "fc":
            return backend.from_host(host, like)
        dtype = backend.working_dtypes.get(like.dtype, backend.default_float())
        return _floating_from_host(host, like, dtype)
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


def _floating_from_host(host: HostArray, like: Array, precision: Any) -> Array:
    backend = backend_of(like)
    if host.dtype.kind == "c":
        return backend.from_host(host, like, backend.xp.result_type(precision, backend.complex64))
    return backend.from_host(host, like, backend.real_dtype(precision))


def exceeds_single_range(value: Any) -> bool:
    """Return whether single precision might turn some entry of a real argument into 0 or inf."""
    if value is None:
        return False
    if isinstance(value, (int, float)):
        return bool(0 < abs(value) < _LEAST_SINGLE or abs(value) > _MOST_SINGLE)
    x = np.asarray(value) if find_backend(value) is None else value
    backend = backend_of(x)
    if x.dtype != backend.float64 or backend.is_single(x.dtype):
        return False
    if not backend.is_readable(x):
        return True
    sizes = backend.xp.abs(backend.constant(x))
    outside = (sizes < _LEAST_SINGLE) | (sizes > _MOST_SINGLE)
    return bool(backend.xp.any(outside & (sizes > 0) & (sizes < math.inf)))


def are_usual_options(arguments: Sequence[Any], positions: Sequence[int]) -> bool:
    """Return whether the numbers at these positions are 0, or positive and within single range."""
    for position in positions:
        if not (_LEAST_SINGLE <= arguments[position] <= _MOST_SINGLE or arguments[position] == 0):
            return False
    return True


def _exceeds_single_digits(x: Array) -> bool:
    """Return whether single precision might round some entry of an array of whole numbers."""
    backend = backend_of(x)
    xp = backend.xp
    if xp.isdtype(x.dtype, "bool") or xp.iinfo(x.dtype).bits <= 16:
        return False
    if not backend.is_readable(x):
        return True
    return bool(xp.any(xp.abs(backend.cast(x, backend.float32)) >= _EXACT_IN_SINGLE))


def _require_whole_numbers(backend: Backend, name: str, x: Array) -> None:
    if not backend.xp.isdtype(x.dtype, ("bool", "integral")):
        raise TypeError(
            f"{name} has dtype {x.dtype}, which is not supported; convert it to float32 or float64"
        )


def _is_python_data(value: Any) -> bool:
    """Lists and numbers have no dtype of their own. A DataFrame does."""
    return find_backend(value) is None and not hasattr(value, "__array__")


def _beside(like: Array, like_name: str, name: str, value: Any) -> Array:
    """As `on_device_of`, but floating host data keeps its precision."""
    if find_backend(value) is None:
        host, backend = _host_array(name, value), backend_of(like)
        if host.dtype.kind in "fc":
            is_double = np.finfo(host.dtype).bits > 32
            precision = backend.widened(backend.float32, like) if is_double else backend.float32
            return _floating_from_host(host, like, precision)
    return on_device_of(like, like_name, name, value)


def _result_dtype(backend: Backend, given: Sequence[Any], arrays: Sequence[Array]) -> Any:
    """That of the floating arrays together. Whole numbers and Python's numbers do not count."""
    dtype = None
    for value, x in zip(given, arrays, strict=True):
        if x.dtype in backend.working_dtypes and not _is_python_data(value):
            agrees = dtype is None or dtype == x.dtype
            dtype = x.dtype if agrees else backend.xp.result_type(dtype, x.dtype)
    if dtype is None:
        dtype = backend.default_float()
    if dtype not in backend.real_dtypes and any(backend.is_complex(x) for x in arrays):
        dtype = backend.xp.result_type(dtype, backend.complex64)
    return dtype


def _needs_double(backend: Backend, given: Sequence[Any], arrays: Sequence[Array]) -> bool:
    """Whether the arguments that did not count towards the result's dtype need more than single.

    The first argument is the matrix. If it is given exactly, then a cutoff for single precision
    would drop singular values that are known well.
    """
    if arrays[0].dtype not in backend.working_dtypes or _is_python_data(given[0]):
        return True
    for value, x in zip(given, arrays, strict=True):
        if x.dtype not in backend.working_dtypes:
            if _exceeds_single_digits(x):
                return True
        elif _is_python_data(value) and backend.is_concrete(x) and exceeds_single_range(value):
            return True
    return False


def floating_arrays(**arguments: Any) -> tuple[Backend, list[Array], Any]:
    """The arguments' backend, the arguments in the dtype to compute in, and the result's dtype."""
    given = list(arguments.values())
    backend = find_backend(given[0])
    if backend is not None and backend.are_ready(given):
        return backend, given, given[0].dtype
    for leader, like in arguments.items():
        backend = find_backend(like)
        if backend is not None:
            like = backend.accept(leader, like)
            break
    if backend is None:
        return floating_arrays(**{name: _host_array(name, x) for name, x in arguments.items()})

    arrays = [_beside(like, leader, name, value) for name, value in arguments.items()]
    for name, x in zip(arguments, arrays, strict=True):
        if x.dtype not in backend.working_dtypes:
            _require_whole_numbers(backend, name, x)
    dtype = _result_dtype(backend, given, arrays)
    working = backend.working_dtypes[dtype]
    if backend.is_single(working) and _needs_double(backend, given, arrays):
        working = backend.widened(working, like)
    return backend, [backend.cast(x, working) for x in arrays], dtype
