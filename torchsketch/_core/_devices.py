"""Runs each public function on the device of its arrays.

CuPy allocates and launches on its current device, whatever device the arguments are on, and
array-api-compat ignores `device=` for it. The other libraries follow their arguments.
"""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

_Public = TypeVar("_Public", bound=Callable[..., Any])

# A sketched inverse holds an operand, which holds a sparse matrix, which holds arrays.
_MOST_DEPTH = 4
_SPECIAL_METHODS = ("__init__", "__matmul__", "__rmatmul__")
_cupy_is_loaded = False


def _device_among(values: Iterable[Any], cupy: Any, depth: int = _MOST_DEPTH) -> Any:
    """That of the first CuPy array, or None."""
    holders: list[Any] = []
    for value in values:
        if isinstance(value, cupy.ndarray):
            return value.device
        if value is None or isinstance(value, (int, float, str)):  # Dynamo cannot trace the rest.
            continue
        if isinstance(value, (tuple, list)):
            holders += value[:_MOST_DEPTH]
        elif type(value).__module__.startswith(("torchsketch", "cupyx")):
            holders += getattr(value, "__dict__", {}).values()
    return _device_among(holders, cupy, depth - 1) if holders and depth else None


def on_own_device(public: _Public) -> _Public:
    """Decorates a function, or each public method and property that a class defines."""
    if isinstance(public, type):
        for name, member in list(vars(public).items()):
            if not name.startswith("_") or name in _SPECIAL_METHODS:
                setattr(public, name, _member_on_own_device(member))
        return public

    @functools.wraps(public)
    def call(*arguments: Any, **options: Any) -> Any:
        if _cupy_is_loaded:
            device = _device_among([*arguments, *options.values()], sys.modules["cupy"])
            if device is not None:
                with device:
                    return public(*arguments, **options)
        return public(*arguments, **options)

    # torch.compile limits how often it compiles one code object, so each function gets its own.
    wrapper: Any = call
    wrapper.__code__ = wrapper.__code__.replace(co_name=public.__name__)
    return cast(_Public, wrapper)


def _member_on_own_device(member: Any) -> Any:
    if isinstance(member, property) and member.fget:
        return member.getter(on_own_device(member.fget))
    if isinstance(member, functools.cached_property):
        member.func = on_own_device(member.func)
    if isinstance(member, (classmethod, staticmethod)):
        return type(member)(on_own_device(member.__func__))
    return on_own_device(member) if inspect.isfunction(member) else member


def watch_cupy_devices() -> None:
    """To be called once CuPy is imported. Until then, calls do not look at their arguments."""
    global _cupy_is_loaded
    _cupy_is_loaded = True
