"""How much memory a request may take."""

from __future__ import annotations

import os


def memory_budget() -> int:
    """Return the bytes that one request may plan to use: half of the machine's memory."""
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
