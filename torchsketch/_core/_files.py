"""Writing files that other processes may open at any moment."""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any


@contextmanager
def whole_file(target: Path, *, binary: bool = False) -> Iterator[IO[Any]]:
    """Yield a file to write, which then appears whole or not at all."""
    unfinished = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    text: dict[str, Any] = {"encoding": "utf-8", "errors": "backslashreplace", "newline": ""}
    try:
        with open(unfinished, "xb") if binary else open(unfinished, "x", **text) as stream:
            yield stream
        unfinished.replace(target)
    finally:
        unfinished.unlink(missing_ok=True)
