"""Compiled kernels on disk. A cache that is damaged or cannot be written only costs time."""

from __future__ import annotations

import contextlib
import hashlib
import os
from pathlib import Path

from torchsketch._core import whole_file

_DIGEST_BYTES = 32


def cache_folder() -> Path:
    if chosen := os.environ.get("TORCHSKETCH_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "torchsketch")


def _digest(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def read(key: str) -> bytes | None:
    try:
        stored = (cache_folder() / key).read_bytes()
    except OSError:
        return None
    payload = stored[_DIGEST_BYTES:]
    return payload if stored[:_DIGEST_BYTES] == _digest(key, payload) else None


def write(key: str, payload: bytes) -> None:
    """Store an entry, so that other processes see all of it or none."""
    with contextlib.suppress(OSError):
        cache_folder().mkdir(parents=True, exist_ok=True)
        with whole_file(cache_folder() / key, binary=True) as file:
            file.write(_digest(key, payload) + payload)
