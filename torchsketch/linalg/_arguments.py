"""Reads the arguments of pinv and lstsq: checked, in one dtype, and with one batch shape."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import (
    NO_FILTER,
    Array,
    Filter,
    backend_of,
    common_batch,
    exceeds_single_range,
    expand,
    find_backend,
    floating_arrays,
    non_negative,
    require_matrix,
)


class System(NamedTuple):
    """The arguments of lstsq. B is always a batch of matrices."""

    A: Array
    B: Array
    weights: Array | None
    options: Filter
    #: That of the results, and whether B was given as vectors.
    dtype: Any
    is_vector: bool


def _was_single(A: Any, working: Array, dtype: Any) -> bool:
    """Whether A was given in single precision, and is in double only for another argument."""
    backend = backend_of(working)
    if backend.is_single(working.dtype) or not backend.is_single(backend.working_dtypes[dtype]):
        return False
    if find_backend(A) is None:
        return hasattr(A, "__array__") and np.asarray(A).dtype.kind in "fc"
    return A.dtype in backend.working_dtypes


def _rounds_in_single(B: Any) -> bool:
    """Whether B is a list of floats that single precision would round."""
    if not isinstance(B, (list, tuple)):
        return False
    host = np.asarray(B)
    with np.errstate(over="ignore"):
        single = host.astype(np.complex64 if host.dtype.kind == "c" else np.float32)
    return not np.array_equal(host, single, equal_nan=True)


def working_arrays(options: Sequence[Any], **given: Any) -> tuple[list[Array], Any, bool]:
    """As `floating_arrays`, but also in double precision if an option or a list B needs that.

    The last result is `Filter.single`.
    """
    backend, arrays, dtype = floating_arrays(**given)
    A, B = given["A"], given.get("B")
    if backend.is_single(arrays[0].dtype):
        wide = backend.widened(arrays[0].dtype, arrays[0])
        if any(map(exceeds_single_range, options)) or _rounds_in_single(B):
            arrays = floating_arrays(**{**given, "A": backend.cast(arrays[0], wide)})[1]
    return arrays, dtype, _was_single(A, arrays[0], dtype)


def read_filter(A: Array, ridge: Any, rtol: Any, atol: Any, single: bool) -> Filter:
    return Filter(
        non_negative("ridge", ridge, A),
        non_negative("rtol", rtol, A),
        non_negative("atol", atol, A),
        single,
    )


def batch_shapes(options: Filter) -> dict[str, Sequence[int]]:
    named = ("ridge", options.ridge), ("rtol", options.rtol), ("atol", options.atol)
    return {name: x.shape for name, x in named if x is not None}


def _require_rows(name: str, x: Array, axis: int, A: Any, expected: str) -> None:
    if x.ndim < -axis or x.shape[axis] != A.shape[-2]:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, but A of shape {tuple(A.shape)} has "
            f"{A.shape[-2]} rows; {name} must be {expected.format(m=A.shape[-2])}"
        )


def right_sides(B: Array, A: Any) -> tuple[Array, bool]:
    """B as matrices, and whether it was given as vectors, by the rule of torch.linalg.lstsq."""
    is_vector = bool(
        B.ndim == 1 or (B.ndim == len(A.shape) - 1 and tuple(B.shape) == tuple(A.shape[:-1]))
    )
    _require_rows("B", B, -1 if is_vector else -2, A, "(..., {m}, k), ({m},) or A.shape[:-1]")
    return B[..., None] if is_vector else B, is_vector


def row_weights(weights: Any, A: Any, like: Array) -> Array | None:
    checked = non_negative("weights", weights, like)
    if checked is not None:
        _require_rows("weights", checked, -1, A, "(..., {m})")
    return checked


def read_system(A: Any, B: Any, weights: Any, ridge: Any, rtol: Any, atol: Any) -> System:
    is_plain = weights is None and ridge is None and rtol is None and atol is None
    if (
        is_plain
        and backend_of(A).are_ready((A, B))
        and A.ndim >= 2
        and A.shape[:-1] == B.shape[:-1]
    ):
        return System(A, B, None, NO_FILTER, A.dtype, False)
    (A, B), dtype, single = working_arrays((weights, ridge, atol), A=A, B=B)
    require_matrix("A", A)
    B, is_vector = right_sides(B, A)
    options, weights = read_filter(A, ridge, rtol, atol, single), row_weights(weights, A, A)
    shapes = batch_shapes(options)
    if weights is not None:
        shapes["weights"] = weights.shape[:-1]
    if shapes or A.shape[:-2] != B.shape[:-2]:
        batch = common_batch(A=A.shape[:-2], B=B.shape[:-2], **shapes)
        A, B, weights = expand(A, batch, 2), expand(B, batch, 2), expand(weights, batch, 1)
        options = options.map(lambda x: expand(x, batch, 0))
    return System(A, B, weights, options, dtype, is_vector)
