"""Loads the CPU extension, and decides on its instruction set and threads."""

from __future__ import annotations

import ctypes
import functools
import importlib
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchsketch.native.jobs import KernelWarning, borrows_threads, choice


def _extension() -> Any:
    return importlib.import_module("torchsketch.native._native")


@functools.cache
def instruction_sets() -> dict[str, dict[str, Callable[[int, bytes, int], bool]]]:
    """Return the kernels of each instruction set that this machine runs, slowest first."""
    try:
        return dict(_extension().instruction_sets())
    except (ImportError, OSError) as error:
        warnings.warn(
            f"torchsketch's CPU kernels could not be loaded ({error}), so the slower portable "
            "path runs. Reinstall torchsketch with a C++17 compiler at hand, or set "
            "TORCHSKETCH_KERNELS=off to silence this.",
            KernelWarning,
            stacklevel=2,
        )
        return {}


def instruction_set() -> str | None:
    """Return the instruction set in use, or None for the portable path."""
    chosen = choice()
    if chosen == "off":
        return None
    available = instruction_sets()
    if chosen == "auto":
        return next(reversed(available), None)
    if chosen not in available:
        raise ValueError(
            f"TORCHSKETCH_KERNELS is {chosen!r}, which this machine cannot run; "
            f"set it to one of {', '.join(['auto', 'off', *available])}"
        )
    return chosen


def _was_forked() -> bool:
    """Return whether this Linux process is a fork that has not run exec (PF_FORKNOEXEC)."""
    flags = Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]
    return bool(int(flags) & 0x40)


@functools.cache
def _share_torch_threads() -> None:
    """Run kernels on torch's OpenMP threads, which would otherwise spin on the cores they need."""
    try:
        if not borrows_threads() or _was_forked():
            return
        library = Path(sys.modules["torch"].__path__[0], "lib", "libtorch_cpu.so")
        parallel = ctypes.CDLL(str(library), mode=os.RTLD_NOLOAD).GOMP_parallel
    except (OSError, AttributeError):
        return  # Not Linux, or a torch without OpenMP: the extension's own pool serves.
    _extension().borrow_openmp(ctypes.cast(parallel, ctypes.c_void_p).value)


def thread_count() -> int:
    """Return torch's thread count if it is loaded, else OMP_NUM_THREADS, else the cores."""
    torch = sys.modules.get("torch")
    if torch is not None:
        return int(torch.get_num_threads())
    requested = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if requested.isdecimal() and int(requested) > 0:
        return min(int(requested), 1024)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def host_extension() -> Any:
    """Return the extension for code on the host, or None if it is missing or switched off."""
    return _extension() if choice() != "off" and instruction_sets() else None


def cpu_kernel(instructions: str, family: str, single: bool) -> Callable[[int, bytes, int], bool]:
    """Return a function of a variant, a packed job and a thread count, which releases the GIL.

    It returns whether it declined any item.
    """
    if sys.modules.get("torch") is not None:
        _share_torch_threads()
    return instruction_sets()[instructions][family + ("_float" if single else "_double")]
