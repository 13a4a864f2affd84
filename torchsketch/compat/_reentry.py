"""Lets our functions stand under a library's own names, although they call that library."""

from __future__ import annotations

import functools
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Thread(threading.local):
    #: Whether one of our stand-ins is running. Calls from within it are meant for the library.
    is_inside = False


thread = _Thread()


def run_inside(function: Callable[..., Any], arguments: Any, options: Any) -> Any:
    thread.is_inside = True
    try:
        return function(*arguments, **options)
    finally:
        thread.is_inside = False


def _is_compiling() -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and bool(torch.compiler.is_compiling())


def standing_in(library: Any) -> Callable[[_Function], _Function]:
    """Decorate a function that a user may put in the place of the library's own of that name."""

    def decorate(ours: _Function) -> _Function:
        original = getattr(library, ours.__name__)

        @functools.wraps(ours)
        def call(*arguments: Any, **options: Any) -> Any:
            if _is_compiling():
                return ours(*arguments, **options)
            if thread.is_inside:
                return original(*arguments, **options)
            return run_inside(ours, arguments, options)

        return cast(_Function, call)

    return decorate
