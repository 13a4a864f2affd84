"""Keeps torch.compile out of host code, without importing torch."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def untraced(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes torch.compile break its graph here, as it would mistranslate the host's NumPy code."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if sys.modules.get("torch") is None:
            return function(*arguments, **options)
        from torchsketch.backends.torch import outside_compiler

        return outside_compiler(function)(*arguments, **options)

    return call
