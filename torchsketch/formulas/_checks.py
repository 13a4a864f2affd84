"""Preconditions of the formulas."""

from __future__ import annotations

import math

from torchsketch._core import Array, backend_of, first_index, noise_level, norm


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
