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
from torchsketch.linalg.derivatives._cut import Cut
from torchsketch.linalg.derivatives._linearization import Linearization, Solves


class Tangents(NamedTuple):
    """Those of a Linearization's T, weights and ridge. None is zero."""

    T: Array | None
    weights: Array | None
    ridge: Array | None


def _pull(at: Linearization, d: Tangents, long: Array, short: Array) -> Array | None:
    """d(T'W) long + dridge short."""
    return total(
        None if d.T is None else adjoint_times(d.T, at.weigh(long)),
        None if d.weights is None else adjoint_times(at.T, times_weights(long, d.weights)),
        None if d.ridge is None else short * d.ridge[..., None, None],
    )


def _into_dropped(at: Linearization, d: Tangents, short: Array) -> Array:
    """Pi dH S short."""
    if d.T is None or not at.maybe_deficient:
        return zeros_like(short)
    return at.dropped(adjoint_times(d.T, at.weigh(at.solve(s=short).p)))


def _across_cut(at: Linearization, d: Tangents, cut: Cut, short: Array) -> Array:
    """K(dH) short."""
    T = at.T
    dH = total(
        zeros_like(cut.V),
        None if d.T is None else hermitian_sum(adjoint_times(at.weigh(T), d.T)),
        None if d.weights is None else adjoint_times(T, times_weights(T, d.weights)),
    )
    return matmul(cut.couple(dH), short)


def _refined_residual(at: Linearization, found: Solves) -> Array:
    """r after one step of refinement on T'W r = ridge x.

    An error e in x leaves T e in r. That is small, but S d(T'W) multiplies it by the square of the
    condition number.
    """
    ridge = at.options.ridge
    step = at.solve(found.r, None if ridge is None else -found.x * ridge[..., None, None])
    return step.r - step.p


def fit_tangents(
    at: Linearization, d: Tangents, L: Array, dL: Array | None, found: Solves, cut: Cut | None
) -> tuple[Array, Array]:
    """dx = S T'W (dL - dT x) + S (d(T'W) r - dridge x) + Pi dH S x, and dr."""
    x = found.x
    r = found.r if d.T is None and d.weights is None else _refined_residual(at, found)
    misfit = total(zeros_like(L), dL, None if d.T is None else -matmul(d.T, x))
    change, coupling = at.solve(misfit, _pull(at, d, r, -x)), _into_dropped(at, d, x)
    dr = change.r - change.p
    if cut is not None:
        across = _across_cut(at, d, cut, adjoint_times(at.T, at.weigh(L)))
        coupling, dr = cut.choose(across, coupling), cut.choose(dr - matmul(at.T, across), dr)
    return change.x + change.z + coupling, dr


def _dual_change(
    at: Linearization, d: Tangents, s: Array, ds: Array | None, found: Solves, cut: Cut | None
) -> Solves:
    """The solves of dT z, and of ds - d(T'W) p - dridge z + S dH Pi s."""
    from_dropped = zeros_like(found.z)
    if d.T is not None and at.maybe_deficient:
        from_dropped = at.solve(matmul(d.T, at.dropped(s))).x
        if cut is not None:
            from_dropped = cut.choose(zeros_like(from_dropped), from_dropped)
    pull = total(from_dropped, ds, _pull(at, d, -found.p, -found.z))
    return at.solve(None if d.T is None else matmul(d.T, found.z), pull)


def image_tangent(at: Linearization, d: Tangents, s: Array, ds: Array | None) -> Array:
    """dp, for p = T S s."""
    cut = at.cut()
    change = _dual_change(at, d, s, ds, at.solve(s=s), cut)
    dp = change.r + change.p
    return dp if cut is None else cut.choose(dp + matmul(at.T, _across_cut(at, d, cut, s)), dp)


def solves_tangents(
    at: Linearization, d: Tangents, sides: Arrays, side_tangents: Arrays, found: Solves
) -> Arrays:
    """At constant rank. The sides are L and s."""
    (L, s), (dL, ds) = sides, side_tangents
    dx, dr = fit_tangents(at, d, L, dL, found, None)
    change = _dual_change(at, d, s, ds, found, None)
    return dx, dr, change.z - change.x + _into_dropped(at, d, found.z), change.r + change.p, None
