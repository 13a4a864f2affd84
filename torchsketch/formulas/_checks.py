"""Preconditions of the formulas."""

from __future__ import annotations

import math
from typing import Any

from torchsketch.backends import Array, backend_of, floating_arrays, norm
from torchsketch.linalg._arguments import common_batch, first_index, require_matrix
from torchsketch.linalg._bases import noise_level


def matrices(**arguments: Any) -> tuple[list[Array], Any]:
    """The arguments as batches of matrices that broadcast, and the dtype of the result."""
    _, arrays, dtype = floating_arrays(**arguments)
    for name, x in zip(arguments, arrays, strict=True):
        require_matrix(name, x)
    common_batch(**{name: x.shape[:-2] for name, x in zip(arguments, arrays, strict=True)})
    return arrays, dtype


def require_shape(name: str, x: Array, rows: int | None, columns: int | None, reason: str) -> None:
    if rows not in (None, x.shape[-2]) or columns not in (None, x.shape[-1]):
        expected = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, but must be (..., {expected}) {reason}"
        )


def unless(violated: Array, result: Array, message: str) -> Array:
    """Raises for the first item that violates a precondition; under a tracer, makes it NaN."""
    backend = backend_of(result)
    if not backend.is_concrete(violated):
        return backend.xp.where(violated[..., None, None], result * math.nan, result)
    if bool(backend.xp.any(violated)):
        index = first_index(violated)
        raise ValueError(f"for item {index}, {message}" if index else message)
    return result


def rounding_error(A: Array, X: Array) -> Array:
    """A generous estimate of the relative error in the projectors A X and X A."""
    backend = backend_of(A)
    condition = norm(backend.constant(A)) * norm(backend.constant(X))
    return noise_level(A) / 4 + 4 * backend.eps(A.dtype) * condition
