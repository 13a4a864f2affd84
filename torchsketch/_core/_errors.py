"""The exceptions that several packages raise."""

from __future__ import annotations


class ConvergenceError(RuntimeError):
    """An iterative solve did not reach its tolerance."""
