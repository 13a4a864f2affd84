"""Least squares on dense arrays: every option, expressed through the lstsq primitive."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torchsketch.backends import (
    Array,
    adjoint_times,
    backend_of,
    matmul,
    namespace,
    norm,
    squared_magnitude,
)
from torchsketch.linalg._arguments import raise_for_failed_item
from torchsketch.linalg._cutoff import Filter
from torchsketch.linalg._gram import times_weights
from torchsketch.linalg._lstsq_gradients import without_junk
from torchsketch.linalg._lstsq_rules import LSTSQ
from torchsketch.linalg._pinv_rules import PINV
from torchsketch.linalg._portable import weigh_rows, weighted


def roots_of(weights: Array) -> Array:
    """sqrt(weights), with a zero derivative at zero."""
    if weights is None:
        return None
    xp = namespace(weights)
    roots = xp.sqrt(xp.where(weights == 0, xp.ones_like(weights), weights))
    return xp.where(weights == 0, xp.zeros_like(weights), roots)


def residuals_of(A: Array, B: Array, X: Array, weights: Array) -> Array:
    A, B = without_junk(A, B, weights)
    return namespace(A).sum(times_weights(squared_magnitude(B - matmul(A, X)), weights), axis=-2)


def _solve_empty(A: Array, B: Array, weights: Array, settings: Sequence[int]) -> Sequence[Array]:
    xp, X = namespace(A), adjoint_times(A, B)
    failed = ~xp.all(xp.isfinite(weigh_rows(B, roots_of(weights))), axis=(-2, -1))
    rank = -xp.astype(failed, xp.int64)
    if settings[0]:
        raise_for_failed_item(rank, "B or weights")
    residuals = residuals_of(A, B, X, weights)
    return X, xp.where(failed[..., None], xp.full_like(residuals, math.nan), residuals), rank


def _solve_wide_weighted(
    A: Array, B: Array, weights: Array, options: Filter, settings: Sequence[int]
) -> Sequence[Array]:
    backend = backend_of(A)
    xp, (WA, WB, options, scale) = backend.xp, weighted(A, B, roots_of(weights), options)
    X, residuals, rank = solve(WA, WB, None, options, settings)
    if not backend.is_differentiated(weights):
        return X, residuals / scale / scale, rank
    # The roots hide the derivative in a weight of zero. Under a ridge it exists, and a term that
    # is zero in value brings it back: (A'WA + ridge)^-1 A' dW r.
    if options.ridge is not None:
        clean_A, clean_B = without_junk(A, B, weights)
        zeros = weights * (weights == 0) * scale * scale
        pull = adjoint_times(clean_A, times_weights(clean_B - matmul(clean_A, X), zeros))
        pull = pull - solve(WA, matmul(WA, pull), None, options, (0, *settings[1:]))[0]
        ridge = options.ridge[..., None, None]
        X = X + pull / xp.where(ridge > 0, ridge, xp.full_like(ridge, math.inf))
    return X, residuals_of(A, B, X, weights), rank


def solve(
    A: Array, B: Array, weights: Array, options: Filter, settings: Sequence[int]
) -> Sequence[Array]:
    """The solution, the residuals and the rank, for arguments of one batch shape."""
    if 0 in A.shape:
        return _solve_empty(A, B, weights, settings)
    if weights is not None and A.shape[-2] < A.shape[-1]:
        with backend_of(A).quietly():
            return _solve_wide_weighted(A, B, weights, options, settings)
    return backend_of(A).apply(LSTSQ, (A, B, weights, *options), settings)


def column_norms(A: Array, weights: Array) -> Array:
    """The norms of the weighted columns as a row, with 1 for a zero column."""
    xp, norms = namespace(A), norm(weigh_rows(A, roots_of(weights)), -2)[..., None, :]
    return xp.where(norms == 0, xp.ones_like(norms), norms)


def solve_equilibrated(
    A: Array, B: Array, weights: Array, options: Filter, settings: Sequence[int]
) -> Sequence[Array]:
    """The cutoff and the minimum norm refer to unit columns. The ridge still refers to x."""
    backend = backend_of(A)
    xp, ridge, cutoff = backend.xp, options.ridge, Filter(None, options.rtol, options.atol)
    with backend.quietly():
        A, B = without_junk(A, B, weights)
        norms = column_norms(A, weights)
        unit, rank = A / norms, None
        if ridge is not None:
            # A ridge makes the solution unique, and QR does not mind the scale of columns. So
            # those items are solved in their own units, after any cutoff has been applied to A.
            damped, kept = (ridge > 0)[..., None, None], A
            if options.has_cutoff:
                rooted = weigh_rows(unit, roots_of(weights))
                inverse, rank = backend.apply(PINV, (rooted, *cutoff), (0,))
                if A.shape[-2] < A.shape[-1]:
                    kept = matmul(unit, inverse, rooted) * norms
                else:
                    kept = matmul(unit, matmul(inverse, rooted)) * norms
                undamped = backend.cast(ridge == 0, ridge.dtype)
                cutoff = Filter(*[x if x is None else x * undamped for x in cutoff])
            unit, norms = xp.where(damped, kept, unit), xp.where(damped, xp.ones_like(norms), norms)
        Y, residuals, found = solve(unit, B, weights, cutoff._replace(ridge=ridge), settings)
        X = Y / backend.transpose(norms)
        if rank is None:
            return X, residuals, found
        return X, residuals_of(A, B, X, weights), xp.minimum(rank, found)
