"""Checks and broadcasts arguments, with errors that name them."""

from __future__ import annotations

import math
import operator
import secrets
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from torchsketch.backends import Array, Backend, backend_of, on_device_of
from torchsketch.backends._philox import Stream
from torchsketch.linalg._cutoff import Filter


def require_matrix(name: str, A: Array) -> None:
    if len(A.shape) < 2:
        raise ValueError(
            f"{name} must be a matrix or a batch of them, but has shape {tuple(A.shape)}; "
            f"for a single column pass {name}[:, None]"
        )


def whole_number(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, but is {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")
    return operator.index(value)


def stream_for(seed: Any) -> Stream:
    key = secrets.randbits(64) if seed is None else whole_number("seed", seed)
    if key >= 2**64:
        raise ValueError(f"seed must be below 2**64, but is {seed}")
    return Stream(key % 2**32, key >> 32)


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}")


def common_batch(**shapes: Sequence[int]) -> tuple[int, ...]:
    """The broadcast of the named arguments' batch shapes."""
    batch: tuple[int, ...] = ()
    seen: list[str] = []
    for name, given in shapes.items():
        shape = tuple(given)
        if seen and shape != batch:
            length = max(len(shape), len(batch))
            ours, theirs = (
                (1,) * (length - len(batch)) + batch,
                (1,) * (length - len(shape)) + shape,
            )
            if any(a != b and a != 1 and b != 1 for a, b in zip(ours, theirs, strict=True)):
                raise ValueError(
                    f"{name} has batch shape {shape}, which does not broadcast with {batch} of "
                    f"{' and '.join(seen)}; make each leading axis equal, or 1"
                )
            shape = tuple([b if a == 1 else a for a, b in zip(ours, theirs, strict=True)])
        batch = shape
        seen.append(name)
    return batch


def expand(x: Array, batch: tuple[int, ...], core_axes: int) -> Array:
    """`x` with the batch shape in front of its last `core_axes` axes."""
    if x is None:
        return None
    shape = batch + tuple(x.shape[x.ndim - core_axes :])
    return x if tuple(x.shape) == shape else backend_of(x).xp.broadcast_to(x, shape)


def first_index(mask: Array) -> tuple[int, ...]:
    return tuple(int(i) for i in np.argwhere(backend_of(mask).to_host(mask))[0])


def non_negative(name: str, value: Any, A: Array) -> Array:
    """An option as a real array beside A. Values that cannot be read yet fail their item later."""
    if value is None:
        return None
    backend = backend_of(A)
    real = backend.real_dtype(A.dtype)
    if isinstance(value, (int, float, np.integer, np.floating)):
        if not 0 <= value < math.inf:
            raise ValueError(f"{name} must be finite and at least 0, but is {value}")
        return backend.full((), float(value), A, real)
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


def read_filter(A: Array, ridge: Any, rtol: Any, atol: Any) -> Filter:
    return Filter(
        non_negative("ridge", ridge, A),
        non_negative("rtol", rtol, A),
        non_negative("atol", atol, A),
    )


def batch_shapes(options: Filter) -> dict[str, Sequence[int]]:
    return {name: x.shape for name, x in zip(Filter._fields, options, strict=True) if x is not None}


def widened_for(ridge: Any, backend: Backend, A: Array) -> Array:
    """A in double precision if the ridge, which is on the scale of A squared, needs that range."""
    if isinstance(ridge, float) and (0 < ridge < 1e-37 or ridge > 1e37):
        return backend.cast(
            A, backend.xp.complex128 if backend.is_complex(A) else backend.xp.float64
        )
    return A


def raise_for_failed_item(rank: Array, names: str) -> None:
    if bool(backend_of(rank).xp.any(rank < 0)):
        index = first_index(rank < 0)
        item = f"item {index[0] if len(index) == 1 else index} of " if index else ""
        raise ValueError(
            f"{item}{names} holds NaN or inf, or has an option that is negative or NaN; "
            "with check_finite=False it gives NaN and rank -1 instead"
        )


def is_vector(B: Array, A: Array) -> bool:
    """Whether B holds one right-hand side per item, by the rule of torch.linalg.lstsq."""
    return bool(B.ndim == 1 or tuple(B.shape) == tuple(A.shape[:-1]))


def _require_rows(name: str, x: Array, axis: int, A: Any, expected: str) -> None:
    if x.ndim < -axis or x.shape[axis] != A.shape[-2]:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, but A of shape {tuple(A.shape)} has "
            f"{A.shape[-2]} rows; {name} must be {expected.format(m=A.shape[-2])}"
        )


def right_sides(B: Array, A: Any) -> tuple[Array, bool]:
    """B as matrices, and whether it was given as vectors."""
    vector = is_vector(B, A)
    _require_rows("B", B, -1 if vector else -2, A, "(..., {m}, k), ({m},) or A.shape[:-1]")
    return B[..., None] if vector else B, vector


def row_weights(weights: Any, A: Any, like: Array) -> Array:
    weights = non_negative("weights", weights, like)
    if weights is not None:
        _require_rows("weights", weights, -1, A, "(..., {m})")
    return weights


def broadcast_system(
    A: Array, B: Array, weights: Any, ridge: Any, rtol: Any, atol: Any
) -> tuple[Array, Array, Array, Filter]:
    """The arguments of lstsq, checked and with one batch shape."""
    A, B = widened_for(ridge, backend_of(A), A), widened_for(ridge, backend_of(A), B)
    options, weights = read_filter(A, ridge, rtol, atol), row_weights(weights, A, A)
    shapes = batch_shapes(options)
    if weights is not None:
        shapes["weights"] = weights.shape[:-1]
    batch = common_batch(A=A.shape[:-2], B=B.shape[:-2], **shapes)
    options = Filter(*[expand(x, batch, 0) for x in options])
    return expand(A, batch, 2), expand(B, batch, 2), expand(weights, batch, 1), options
