"""Gives public classes the name of their public module."""

from __future__ import annotations

import sys
import typing

_published: set[str] = set()


def publish(module_name: str) -> None:
    """Make each class in a module's `__all__` name that module, in its repr and in pickles.

    It can then move between private files. One that a subpackage has published stays there.
    """
    module = sys.modules[module_name]
    _published.add(module_name)
    for kind in filter(lambda x: isinstance(x, type), map(vars(module).get, module.__all__)):
        assert kind is not None
        if kind.__module__ not in _published:
            if issubclass(kind, tuple):  # Its annotations name what only its own file imports.
                kind.__annotations__ = typing.get_type_hints(kind)
            kind.__module__ = module_name
