"""Compiled kernels, and the verdicts on them, on disk.

A cache that is damaged or cannot be written only costs time.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

from torchsketch._core import whole_file
from torchsketch.native.jobs import kernel_folder

_DIGEST_BYTES = 32
# A process that holds a lock for longer than any compilation takes has been stopped.
_MOST_LOCK_SECONDS = 300


def cache_folder() -> Path:
    if chosen := os.environ.get("TORCHSKETCH_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "torchsketch")


def key_of(*inputs: object) -> str:
    return hashlib.sha256(repr(inputs).encode()).hexdigest()


def _digest(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def read(key: str) -> bytes | None:
    """Return an entry of the user's cache, or of the one that a wheel carries."""
    for folder in (cache_folder(), kernel_folder() / "compiled"):
        with contextlib.suppress(OSError):
            stored = (folder / key).read_bytes()
            if stored[:_DIGEST_BYTES] == _digest(key, payload := stored[_DIGEST_BYTES:]):
                return payload
    return None


def write(key: str, payload: bytes) -> None:
    """Store an entry, so that other processes see all of it or none."""
    with contextlib.suppress(OSError):
        cache_folder().mkdir(parents=True, exist_ok=True)
        with whole_file(cache_folder() / key, binary=True) as file:
            file.write(_digest(key, payload) + payload)


@contextlib.contextmanager
def making(key: str) -> Iterator[None]:
    """Wait until no other process or thread is making this entry, where files can be locked."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(ImportError, OSError, NotImplementedError):
            from filelock import FileLock

            (cache_folder() / "locks").mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(cache_folder() / "locks" / key, _MOST_LOCK_SECONDS))
        yield
