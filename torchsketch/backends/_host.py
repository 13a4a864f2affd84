"""What the host offers to code that does not run on the caller's device."""

from __future__ import annotations

import functools
import itertools
import os
import sys
import weakref
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from torchsketch.backends import _cpu
from torchsketch.backends._selection import choice

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_objects: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_numbers = itertools.count()


class Handle(int):
    """Lets an object pass as a primitive's setting, and keeps it alive until the backward pass."""

    target: Any

    def __new__(cls, target: Any) -> Handle:
        handle = super().__new__(cls, next(_numbers))
        handle.target = _objects[int(handle)] = target
        return handle


def behind(handle: int) -> Any:
    return _objects[int(handle)]


def untraced(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes torch.compile break its graph here, as it would mistranslate the host's NumPy code."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        dynamo = sys.modules.get("torch._dynamo")
        chosen = function if dynamo is None else dynamo.disable(function)
        return chosen(*arguments, **options)

    return call


def compiled_graph_code() -> Any:
    """The extension, unless it is missing or switched off."""
    return _cpu._extension() if choice() != "off" and _cpu.instruction_sets() else None


def memory_budget() -> int:
    """The bytes that one request may plan to use: half of the machine's memory."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    except (AttributeError, ValueError, OSError):
        return 2**32


def require_memory(size: float, what: str, alternative: str) -> None:
    if size > memory_budget():
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB, more than the {memory_budget() / 1e9:.1f} GB that "
            f"one request may use here; {alternative}"
        )
