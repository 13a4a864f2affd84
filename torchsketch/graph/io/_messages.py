"""Errors and doubts about a file, which stay short whatever it holds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

_LONGEST_FIELD, _MOST_FIELDS, _LONGEST_MESSAGE = 40, 6, 400


class LineError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def shown(field: object) -> str:
    text = repr(field[: _LONGEST_FIELD + 1] if isinstance(field, str) else field)
    return text if len(text) <= _LONGEST_FIELD else text[:_LONGEST_FIELD] + "..."


def listed(fields: Sequence[object]) -> str:
    more = f" and {len(fields) - _MOST_FIELDS:,} more" * (len(fields) > _MOST_FIELDS)
    return ", ".join(map(shown, fields[:_MOST_FIELDS])) + more or "nothing"


def about(path: Path, message: str) -> str:
    message = " ".join(message[: _LONGEST_MESSAGE + 1].splitlines())
    return f"{path}: {message[:_LONGEST_MESSAGE]}{'...' * (len(message) > _LONGEST_MESSAGE)}"


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(about(path, str(error))) from error


@contextmanager
def by_library(what: str) -> Iterator[None]:
    """Turn whatever another library's parser raises for a damaged file into a ValueError."""
    try:
        yield
    except RecursionError:
        raise ValueError(f"its {what} is nested too deeply") from None
    except Exception as error:
        raise ValueError(
            f"it is not valid {what} ({str(error)[:200] or type(error).__name__})"
        ) from error
