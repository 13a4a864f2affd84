"""The exceptions that several packages raise, and warnings."""

from __future__ import annotations

import sys
import warnings


class ConvergenceError(RuntimeError):
    """An iterative solve did not reach its tolerance.

    Least squares on sparse or matrix-free input raises it, and so do resistance sketches.

    Examples
    --------
    >>> from torchsketch import ConvergenceError
    >>> issubclass(ConvergenceError, RuntimeError)
    True
    """


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warns at the line that called into this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torchsketch."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
