"""Reverse mode.

A tall system has x = S T'W b, a wide one x = T S b with T = A', and the pseudoinverse is (T S)'. So
each backward pass is the gradient of one form, Re trace(L'W T S s), as in kernels/dense/gradient.h.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from torchsketch._core import (
    Array,
    Arrays,
    adjoint,
    adjoint_times,
    backend_of,
    hermitian_sum,
    matmul,
    real_inner,
    total,
    unit_scale,
    zeros_like,
)
from torchsketch.linalg.derivatives._linearization import Linearization, Solves


class Gradients(NamedTuple):
    """In a Linearization's own T, weights and ridge, and in the two sides."""

    T: Any
    weights: Any
    ridge: Any
    L: Array
    s: Array


def _outer_sum(pairs: Sequence[tuple[Array, Array]]) -> Array:
    """Return the sum of long short' over the pairs."""
    longs, shorts = zip(*pairs, strict=True)
    if sum(x.shape[-1] for x in shorts) > shorts[0].shape[-2]:
        return total(*(matmul(long_side, adjoint(short_side)) for long_side, short_side in pairs))
    join = backend_of(longs[0]).side_by_side  # Narrow ones are joined, to pass over the sum once.
    return matmul(join(longs), adjoint(join(shorts)))


def form_gradients(at: Linearization, L: Array, s: Array, *, in_T: bool) -> Gradients:
    """Return the gradients of trace(L'W T S s).

    That in T is W (r z' - p x' + T S x (Pi s)'), with K for the last term at a truncation.
    """
    (x, r, z, p, _), truncation, T = at.solve(L, s), at.truncation(), at.T
    pairs, weights_bar = [(r, z), (-p, x)], None if at.weights is None else real_inner(r, p, -1)
    if in_T and at.maybe_deficient:
        dropped, image = at.dropped_and_image(s, x)
        pairs.append(
            (
                image,
                dropped if truncation is None else truncation.choose(zeros_like(dropped), dropped),
            )
        )
    T_bar = (
        _outer_sum([(at.weigh(long_side), short_side) for long_side, short_side in pairs])
        if in_T
        else None
    )
    if truncation is not None:
        E = hermitian_sum(matmul(adjoint_times(at.weigh(T), L), adjoint(s)))
        across = truncation.choose(matmul(T, truncation.couple(E)), zeros_like(T))
        T_bar, weights_bar = (
            total(T_bar, at.weigh(across)),
            total(weights_bar, real_inner(T, across, -1) / 2),
        )
    return Gradients(T_bar, weights_bar, -real_inner(x, z), at.weigh(p), x)


class _Adjoint(NamedTuple):
    """For the cotangents `short` of a vector and `long` of its product with T."""

    #: u = S (short + T'long), and T u.
    u: Array
    image: Array
    #: long - W T u.
    left_over: Array


def _adjoint_solve(at: Linearization, short_side: Array, long_side: Array) -> _Adjoint:
    """Return the solve that both cotangents need.

    T'long_side is T'W L for L = long_side / W, except where a weight is too small to divide by.
    """
    L, rest = long_side, zeros_like(long_side)
    if at.weights is not None:
        backend, weights = backend_of(long_side), at.weights[..., None]
        xp, usable = backend.xp, weights * unit_scale(weights) > backend.eps(long_side.dtype) ** 2
        L = xp.where(usable, long_side, rest) / xp.where(usable, weights, xp.ones_like(weights))
        rest = xp.where(usable, rest, long_side)
        short_side = short_side + adjoint_times(at.T, rest)
    solves = at.solve(L, short_side)
    misfit = solves.r - solves.p
    return _Adjoint(solves.x + solves.z, L - misfit, at.weigh(misfit) + rest)


def solves_gradients(at: Linearization, s: Array, solves: Solves, cotangents: Arrays) -> Gradients:
    """Return the gradients of all the solves at constant rank."""
    x, r, z, p, _ = solves
    x_bar, r_bar, z_bar, p_bar = (
        zeros_like(value) if bar is None else bar
        for value, bar in zip((x, r, z, p), cotangents, strict=False)
    )
    fit, dual = _adjoint_solve(at, x_bar, -r_bar), _adjoint_solve(at, z_bar, p_bar)
    pairs = [(at.weigh(r), fit.u), (fit.left_over, x), (dual.left_over, z), (-at.weigh(p), dual.u)]
    if at.maybe_deficient:
        for short_side, other in ((x_bar, x), (z_bar, z), (s, dual.u)):
            dropped, image = at.dropped_and_image(short_side, other)
            pairs.append((at.weigh(image), dropped))
    return Gradients(
        _outer_sum(pairs),
        real_inner(r, fit.image, -1) - real_inner(p, dual.image, -1),
        -real_inner(x, fit.u) - real_inner(z, dual.u),
        -fit.left_over,
        dual.u,
    )
