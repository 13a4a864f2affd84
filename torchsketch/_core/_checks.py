"""Checks arguments, with errors that name them."""

from __future__ import annotations

import math
import operator
from collections.abc import Collection
from typing import Any

import numpy as np

from torchsketch._core._batches import common_batch, first_index
from torchsketch._core._conversion import floating_arrays, on_device_of
from torchsketch._core._dispatch import backend_of
from torchsketch._core._types import Array


def require_matrix(name: str, A: Any) -> None:
    if len(A.shape) < 2:
        raise ValueError(
            f"{name} must be a matrix or a batch of them, but has shape {tuple(A.shape)}; "
            f"for a single column pass {name}[:, None]"
        )


def whole_number(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not (isinstance(value, int) or hasattr(value, "__index__")):
        raise TypeError(f"{name} must be a whole number, but is {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")
    # A tracer's symbolic size stays symbolic.
    return (
        value
        if isinstance(value, int) or type(value).__name__ == "SymInt"
        else operator.index(value)
    )


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}")


def non_negative(name: str, value: Any, A: Array) -> Array | None:
    """An option as a real array beside A. Values that cannot be read yet fail their item later."""
    if value is None:
        return None
    backend = backend_of(A)
    real = backend.real_dtype(A.dtype)
    if isinstance(value, (int, float, np.integer, np.floating)):
        if not 0 <= value < math.inf:
            raise ValueError(f"{name} must be finite and at least 0, but is {value}")
        return backend.number(value, A, real)
    x = on_device_of(A, "A", name, value)
    if backend.is_complex(x):
        raise TypeError(f"{name} must be real, but has dtype {x.dtype}")
    x = backend.cast(x, real)
    if backend.is_readable(x) and bool(backend.xp.any(x < 0)):
        raise ValueError(
            f"{name} must not be negative, but is at index {first_index(x < 0)}; "
            "clamp it, or learn its logarithm"
        )
    return x


def matrices(**arguments: Any) -> tuple[list[Array], Any]:
    """Return the arguments as batches of matrices that broadcast, and the dtype of the result."""
    _, arrays, dtype = floating_arrays(**arguments)
    for name, x in zip(arguments, arrays, strict=True):
        require_matrix(name, x)
    common_batch(**{name: x.shape[:-2] for name, x in zip(arguments, arrays, strict=True)})
    return arrays, dtype


def require_shape(name: str, x: Any, rows: int | None, columns: int | None, reason: str) -> None:
    if rows not in (None, x.shape[-2]) or columns not in (None, x.shape[-1]):
        expected = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, but must be (..., {expected}) {reason}"
        )


def checked_rank(rank: Any, shape: tuple[int, ...]) -> int:
    if whole_number("rank", rank) > min(shape[-2:]):
        raise ValueError(
            f"rank is {rank}, but A of shape {tuple(shape)} has rank at most {min(shape[-2:])}"
        )
    return whole_number("rank", rank)


def raise_for_failed_item(rank: Array, names: str) -> None:
    if bool(backend_of(rank).xp.any(rank < 0)):
        index = first_index(rank < 0)
        item = f"item {index[0] if len(index) == 1 else index} of " if index else ""
        raise ValueError(
            f"{item}{names} holds NaN or inf, or has an option that is negative or NaN; "
            "with check_finite=False it gives NaN and rank -1 instead"
        )


def checked_indices(name: str, given: Any, size: int, things: str = "locations") -> Any:
    """Indices on the host, checked against how many `things` there are."""
    indices = backend_of(given).to_host(given)
    if indices.size and indices.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold whole numbers, but has dtype {indices.dtype}")
    outside = indices[(indices < 0) | (indices >= size)]
    if outside.size:
        raise ValueError(f"{name} holds {outside[0]}, but the {things} are 0 to {size - 1}")
    return indices.astype(np.int64)
