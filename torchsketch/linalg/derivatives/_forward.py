"""Forward mode: the tangents of `Solves`."""

from __future__ import annotations

from typing import NamedTuple

from torchsketch._core import (
    Array,
    Arrays,
    adjoint_times,
    hermitian_sum,
    matmul,
    times_weights,
    total,
    zeros_like,
)
from torchsketch.linalg.derivatives._linearization import Linearization, Solves
from torchsketch.linalg.derivatives._truncation import Truncation


class Tangents(NamedTuple):
    """Those of a Linearization's T, weights and ridge. None is zero."""

    T: Array | None
    weights: Array | None
    ridge: Array | None


def _pull(at: Linearization, d: Tangents, long_side: Array, short_side: Array) -> Array | None:
    """Return d(T'W) long_side + dridge short_side."""
    return total(
        None if d.T is None else adjoint_times(d.T, at.weigh(long_side)),
        None if d.weights is None else adjoint_times(at.T, times_weights(long_side, d.weights)),
        None if d.ridge is None else short_side * d.ridge[..., None, None],
    )


def _into_dropped(at: Linearization, d: Tangents, short_side: Array) -> Array:
    """Return Pi dH S short_side."""
    if d.T is None or not at.maybe_deficient:
        return zeros_like(short_side)
    return at.dropped(adjoint_times(d.T, at.weigh(at.solve(s=short_side).p)))


def _across_truncation(
    at: Linearization, d: Tangents, truncation: Truncation, short_side: Array
) -> Array:
    """Return K(dH) short_side."""
    T = at.T
    dH = total(
        zeros_like(truncation.V),
        None if d.T is None else hermitian_sum(adjoint_times(at.weigh(T), d.T)),
        None if d.weights is None else adjoint_times(T, times_weights(T, d.weights)),
    )
    return matmul(truncation.couple(dH), short_side)


def _refined_residual(at: Linearization, solves: Solves) -> Array:
    """Return r after one step of refinement on T'W r = ridge x.

    An error e in x leaves T e in r. That is small, but S d(T'W) multiplies it by the square of the
    condition number.
    """
    ridge = at.options.ridge
    step = at.solve(solves.r, None if ridge is None else -solves.x * ridge[..., None, None])
    return step.r - step.p


def fit_tangents(
    at: Linearization,
    d: Tangents,
    L: Array,
    dL: Array | None,
    solves: Solves,
    truncation: Truncation | None,
) -> tuple[Array, Array]:
    """Return dx = S T'W (dL - dT x) + S (d(T'W) r - dridge x) + Pi dH S x, and dr."""
    x = solves.x
    r = solves.r if d.T is None and d.weights is None else _refined_residual(at, solves)
    misfit = total(zeros_like(L), dL, None if d.T is None else -matmul(d.T, x))
    change, coupling = at.solve(misfit, _pull(at, d, r, -x)), _into_dropped(at, d, x)
    dr = change.r - change.p
    if truncation is not None:
        across = _across_truncation(at, d, truncation, adjoint_times(at.T, at.weigh(L)))
        coupling, dr = (
            truncation.choose(across, coupling),
            truncation.choose(dr - matmul(at.T, across), dr),
        )
    return change.x + change.z + coupling, dr


def _dual_change(
    at: Linearization,
    d: Tangents,
    s: Array,
    ds: Array | None,
    solves: Solves,
    truncation: Truncation | None,
) -> Solves:
    """Return the solves of dT z, and of ds - d(T'W) p - dridge z + S dH Pi s."""
    from_dropped = zeros_like(solves.z)
    if d.T is not None and at.maybe_deficient:
        from_dropped = at.solve(matmul(d.T, at.dropped(s))).x
        if truncation is not None:
            from_dropped = truncation.choose(zeros_like(from_dropped), from_dropped)
    pull = total(from_dropped, ds, _pull(at, d, -solves.p, -solves.z))
    return at.solve(None if d.T is None else matmul(d.T, solves.z), pull)


def image_tangent(at: Linearization, d: Tangents, s: Array, ds: Array | None) -> Array:
    """Return dp, for p = T S s."""
    truncation = at.truncation()
    change = _dual_change(at, d, s, ds, at.solve(s=s), truncation)
    dp = change.r + change.p
    return (
        dp
        if truncation is None
        else truncation.choose(dp + matmul(at.T, _across_truncation(at, d, truncation, s)), dp)
    )


def solves_tangents(
    at: Linearization, d: Tangents, sides: Arrays, side_tangents: Arrays, solves: Solves
) -> Arrays:
    """Return the tangents of all the solves at constant rank. The sides are L and s."""
    (L, s), (dL, ds) = sides, side_tangents
    dx, dr = fit_tangents(at, d, L, dL, solves, None)
    change = _dual_change(at, d, s, ds, solves, None)
    return dx, dr, change.z - change.x + _into_dropped(at, d, solves.z), change.r + change.p, None
