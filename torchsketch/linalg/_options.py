"""The options of a dense lstsq that the primitive lacks, expressed through it."""

from __future__ import annotations

from torchsketch._core import (
    Array,
    Arrays,
    Filter,
    adjoint_times,
    backend_of,
    mask_ignored_rows,
    matmul,
    namespace,
    norm,
    replaced,
    residuals_of,
    roots_of,
    times_weights,
    unweighted,
    weigh_rows,
)
from torchsketch.linalg._primitives import (
    LSTSQ_PRIMITIVE,
    PINV_PRIMITIVE,
    LstsqSettings,
    PinvSettings,
)


def _solve_wide_weighted(
    A: Array, B: Array, weights: Array, options: Filter, settings: LstsqSettings
) -> Arrays:
    backend = backend_of(A)
    xp, (WA, WB, options, scale) = backend.xp, unweighted(A, B, weights, options)
    X, residuals, rank = solve_weighted(WA, WB, None, options, settings)
    if not backend.is_differentiated(weights):
        return X, residuals / scale / scale, rank
    # The roots hide the derivative in a weight of zero. Under a ridge it exists, and a term that
    # is zero in value brings it back: (A'WA + ridge)^-1 A' dW r.
    if options.ridge is not None:
        clean_A, clean_B = mask_ignored_rows(A, B, weights)
        zeros = weights * (weights == 0) * scale * scale
        pull = adjoint_times(clean_A, times_weights(clean_B - matmul(clean_A, X), zeros))
        unchecked = replaced(settings, check_finite=False)
        pull = pull - solve_weighted(WA, matmul(WA, pull), None, options, unchecked)[0]
        ridge = options.ridge[..., None, None]
        X = X + xp.where(
            ridge > 0, pull / xp.where(ridge > 0, ridge, xp.ones_like(ridge)), xp.zeros_like(pull)
        )
    return X, residuals_of(A, B, X, weights), rank


def solve_weighted(
    A: Array, B: Array, weights: Array | None, options: Filter, settings: LstsqSettings
) -> Arrays:
    """The solution, the residuals and the rank, for arguments of one batch shape."""
    if weights is not None and A.shape[-2] < A.shape[-1]:
        with backend_of(A).quietly():
            return _solve_wide_weighted(A, B, weights, options, settings)
    return LSTSQ_PRIMITIVE((A, B, weights, *options.arrays()), settings)


def _column_norms(A: Array, weights: Array | None) -> Array:
    """The norms of the weighted columns as a row, with 1 for a zero column."""
    xp, norms = namespace(A), norm(weigh_rows(A, roots_of(weights)), -2)[..., None, :]
    return xp.where(norms == 0, xp.ones_like(norms), norms)


def solve_equilibrated(
    A: Array, B: Array, weights: Array | None, options: Filter, settings: LstsqSettings
) -> Arrays:
    """The cutoff and the minimum norm refer to unit columns. The ridge still refers to x."""
    backend = backend_of(A)
    xp, ridge, cutoff = backend.xp, options.ridge, replaced(options, ridge=None)
    with backend.quietly():
        A, B = mask_ignored_rows(A, B, weights)
        norms = _column_norms(A, weights)
        unit, rank = A / norms, None
        if ridge is not None:
            # A ridge makes the solution unique, and no route minds the scale of the columns. So
            # those items are solved in their own units, after any cutoff has been applied to A.
            damped, kept = (ridge > 0)[..., None, None], A
            if options.has_cutoff():
                rooted = weigh_rows(unit, roots_of(weights))
                inverse, rank = PINV_PRIMITIVE(
                    (rooted, *cutoff.arrays()), PinvSettings(single=cutoff.single)
                )
                if A.shape[-2] < A.shape[-1]:
                    kept = matmul(unit, inverse, rooted) * norms
                else:
                    kept = matmul(unit, matmul(inverse, rooted)) * norms
                undamped = backend.cast(ridge == 0, ridge.dtype)
                cutoff = cutoff.map(lambda x: x * undamped)
            unit, norms = xp.where(damped, kept, unit), xp.where(damped, xp.ones_like(norms), norms)
        Y, residuals, found = solve_weighted(
            unit, B, weights, replaced(cutoff, ridge=ridge), settings
        )
        X = Y / backend.transpose(norms)
        if rank is None:
            return X, residuals, found
        return X, residuals_of(A, B, X, weights), xp.minimum(rank, found)
