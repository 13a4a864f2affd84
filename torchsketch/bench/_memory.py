"""The most memory that a call adds to what was in use before it, in bytes."""

from __future__ import annotations

import contextlib
import ctypes
from collections.abc import Callable
from pathlib import Path
from typing import Any

Run = Callable[[], Any]


def resident_bytes(field: str = "VmRSS") -> int:
    """Raises OSError except on Linux."""
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def host_peak(run: Run) -> int | None:
    """In whole pages, with those of compiled code. None where the system cannot tell."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # Freed pages would be reused unseen.
    try:
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = resident_bytes()
    except OSError:
        return None
    result = run()
    peak = resident_bytes("VmHWM")
    del result
    return max(peak - before, 0)


def torch_cuda_peak(torch: Any, device: Any, run: Run) -> int:
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    run()
    return int(torch.cuda.max_memory_allocated(device) - before)


def pool_peak(release: Run, held: Callable[[], int], run: Run) -> int:
    """For an allocator that keeps what it once took, until it is told to `release` it."""
    release()
    before = held()
    run()
    return max(held() - before, 0)
