"""The options of a dense lstsq that the operation lacks, expressed through it."""

from __future__ import annotations

from torchsketch._core import (
    PRIMITIVES,
    Array,
    Arrays,
    Filter,
    adjoint,
    adjoint_times,
    backend_of,
    divided,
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
from torchsketch.linalg._calling import apply
from torchsketch.linalg.derivatives import Linearization
from torchsketch.linalg.ops._solver import LstsqSettings
from torchsketch.linalg.ops.pinv import PINV, PinvSettings
from torchsketch.linalg.ops.solves import solver_for


def _change_with_weights(
    WA: Array, WB: Array, growth: Array, options: Filter, settings: LstsqSettings, rank: Array
) -> Array:
    """Return zero, with the solution's derivatives as row i of WA and WB is scaled by growth_i.

    For the residual r at weights W0, the change is (A'WA + ridge)^+ A'(W - W0) r. The residual of a
    wide system is tiny, so it comes from the factors. B - A x would be mostly rounding error.
    """
    at = Linearization(solver_for(settings), adjoint(WA), None, options, rank)
    residual = at.dropped(WB)
    if at.options.ridge is not None:
        residual = residual + at.solve(s=WB).z * at.options.ridge[..., None, None]
    pull = times_weights(residual, growth - 1 / growth)
    return solve_weighted(times_weights(WA, growth), pull, None, options, settings)[0]


def _solve_wide_weighted(
    A: Array, B: Array, weights: Array, options: Filter, settings: LstsqSettings
) -> Arrays:
    backend = backend_of(A)
    xp, fixed = backend.xp, backend.constant(weights)
    WA, WB, options, scale = unweighted(A, B, fixed, options)
    X, residuals, rank = solve_weighted(WA, WB, None, options, settings)
    if not backend.is_differentiated(weights):
        return X, residuals / scale / scale, rank
    unchecked, ones = replaced(settings, check_finite=False), xp.ones_like(weights)
    growth = xp.sqrt(xp.where(fixed == 0, ones, weights) / xp.where(fixed == 0, ones, fixed))
    X = X + _change_with_weights(WA, WB, growth, options, unchecked, rank)
    WA, WB = times_weights(WA, growth), times_weights(WB, growth)
    if options.has_cutoff():  # The weights also turn the directions that it keeps.
        is_cut = (rank < A.shape[-2])[..., None, None]
        X = xp.where(is_cut, solve_weighted(WA, WB, None, options, unchecked)[0], X)
    # The roots hide the derivative in a weight of zero. Under a ridge it exists, and a term that
    # is zero in value brings it back: (A'WA + ridge)^-1 A' dW r.
    if options.ridge is not None:
        clean_A, clean_B = mask_ignored_rows(A, B, weights)
        zeros = weights * (weights == 0) * scale * scale
        pull = adjoint_times(clean_A, times_weights(clean_B - matmul(clean_A, X), zeros))
        pull = pull - solve_weighted(WA, matmul(WA, pull), None, options, unchecked)[0]
        ridge = options.ridge[..., None, None]
        X = X + xp.where(
            ridge > 0, pull / xp.where(ridge > 0, ridge, xp.ones_like(ridge)), xp.zeros_like(pull)
        )
    return X, residuals_of(A, B, X, weights), rank


def solve_weighted(
    A: Array, B: Array, weights: Array | None, options: Filter, settings: LstsqSettings
) -> Arrays:
    """Return the solution, the residuals and the rank, for operands of one batch shape."""
    if weights is not None and A.shape[-2] < A.shape[-1]:
        with backend_of(A).quietly():
            return _solve_wide_weighted(A, B, weights, options, settings)
    return PRIMITIVES["lstsq"]((A, B, weights, *options.arrays()), settings)


def _column_norms(A: Array, weights: Array | None) -> Array:
    """Return the norms of the weighted columns as a row, with 1 for a zero column."""
    xp, norms = namespace(A), norm(weigh_rows(A, roots_of(weights)), -2)[..., None, :]
    return xp.where(norms == 0, xp.ones_like(norms), norms)


def solve_equilibrated(
    A: Array, B: Array, weights: Array | None, options: Filter, settings: LstsqSettings
) -> Arrays:
    """Return what `solve_weighted` does, but with a cutoff and least norm for unit columns."""
    backend = backend_of(A)
    xp, ridge, cutoff = backend.xp, options.ridge, replaced(options, ridge=None)
    with backend.quietly():
        A, B = mask_ignored_rows(A, B, weights)
        norms = _column_norms(A, weights)
        unit, rank = divided(A, norms), None
        if ridge is not None:
            # A ridge makes the solution unique, and no route minds the scale of the columns. So
            # those items are solved in their own units, after any cutoff has been applied to A.
            damped, kept = (ridge > 0)[..., None, None], A
            if options.has_cutoff():
                rooted = weigh_rows(unit, roots_of(weights))
                inverse, rank = apply(
                    PINV, (rooted, *cutoff.arrays()), PinvSettings(single=cutoff.single)
                )
                if A.shape[-2] < A.shape[-1]:
                    kept = matmul(unit, inverse, rooted) * norms
                else:
                    kept = matmul(unit, matmul(inverse, rooted)) * norms
                undamped = backend.cast(ridge == 0, ridge.dtype)
                cutoff = cutoff.map(lambda x: x * undamped)
            unit, norms = xp.where(damped, kept, unit), xp.where(damped, xp.ones_like(norms), norms)
        Y, residuals, solved_rank = solve_weighted(
            unit, B, weights, replaced(cutoff, ridge=ridge), settings
        )
        X = divided(Y, backend.transpose(norms))
        if rank is None:
            return X, residuals, solved_rank
        return X, residuals_of(A, B, X, weights), xp.minimum(rank, solved_rank)


def solve_operands(operands: Arrays, settings: LstsqSettings, equilibrate: bool = False) -> Arrays:
    """Return the results of lstsq for its operands, with any weights and with `equilibrate`."""
    A, B, weights, ridge, rtol, atol = operands
    solve = solve_equilibrated if equilibrate else solve_weighted
    return solve(A, B, weights, Filter(ridge, rtol, atol, bool(settings.single)), settings)
