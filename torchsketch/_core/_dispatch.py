"""Finds the library that an array belongs to. `backends` registers the ones that it knows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from torchsketch._core._backend import Backend

_BY_TYPE: dict[type, Backend] = {}
_RECOGNIZERS: list[Callable[[Any], Backend | None]] = []


def register_type(kind: type, backend: Backend) -> None:
    _BY_TYPE[kind] = backend


def register_recognizer(recognize: Callable[[Any], Backend | None]) -> None:
    """`recognize` is asked once about each type of array that is not registered."""
    _RECOGNIZERS.append(recognize)


def find_backend(x: Any) -> Backend | None:
    """Return the backend of an array; None for numbers, lists and the like. Imports no library."""
    backend = _BY_TYPE.get(type(x))
    if backend is None:
        for recognize in _RECOGNIZERS:
            backend = recognize(x)
            if backend is not None:
                _BY_TYPE[type(x)] = backend
                break
    return backend


def backend_of(x: Any) -> Backend:
    """As `find_backend`, with NumPy's for what is no array."""
    return _BY_TYPE.get(type(x)) or find_backend(x) or _BY_TYPE[np.ndarray]
