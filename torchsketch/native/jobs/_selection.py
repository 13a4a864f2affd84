"""The switches in the environment, and the signs that a kernel cannot be used."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
_CHOICES = ("auto", "off", *INSTRUCTION_SETS)
_override: ContextVar[str | None] = ContextVar("torchsketch_kernels", default=None)


class KernelWarning(RuntimeWarning):
    """A compiled kernel cannot be used, so the slower portable path runs in its place.

    Examples
    --------
    >>> from torchsketch import KernelWarning, pinv
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", KernelWarning)  # Refuse to run slowly.
    ...     pinv([[2.0]])
    array([[0.5]])
    """


class Mismatch(Exception):
    """A kernel disagrees with the portable path."""


def choice() -> str:
    """Return TORCHSKETCH_KERNELS: "auto", "off", or the CPU instruction set to use."""
    value = _override.get() or os.environ.get("TORCHSKETCH_KERNELS", "").strip().lower() or "auto"
    if value not in _CHOICES:
        raise ValueError(
            f"TORCHSKETCH_KERNELS is {value!r}; set it to one of {', '.join(_CHOICES)}"
        )
    return value


@contextmanager
def choosing(value: str) -> Iterator[None]:
    """Override TORCHSKETCH_KERNELS for this thread."""
    token = _override.set(value)
    try:
        yield
    finally:
        _override.reset(token)


def borrows_threads() -> bool:
    """Return whether kernels may run on torch's threads, which TORCHSKETCH_THREADS=own forbids."""
    value = os.environ.get("TORCHSKETCH_THREADS", "").strip().lower() or "auto"
    if value not in ("auto", "own"):
        raise ValueError(f"TORCHSKETCH_THREADS is {value!r}; set it to auto or own")
    return value == "auto"
