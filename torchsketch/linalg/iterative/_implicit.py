"""First derivatives of a solution that an iteration found, in whatever the matrix is made of.

The solution is a constant, to which a term is added that is zero in value. That term is a linear
map of products with the matrix, and only the map's adjoint is ever computed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from torchsketch._core import (
    Array,
    Arrays,
    Context,
    Primitive,
    backend_of,
    like_operand,
    namespace,
    refusing,
    roots_of,
    times_weights,
    total,
    weigh_rows,
    zeros_like,
)
from torchsketch.linalg.iterative._sketched import SketchedSolver
from torchsketch.linalg.iterative._tall import Tall
from torchsketch.linalg.solvers import unweigh_rows

refuse_derivative = refusing(
    "a sparse or matrix-free A has first derivatives in reverse mode only, and none where the "
    "cutoff drops singular values above rounding noise; pass a dense A"
)

# The operands of both are an array like the solution, and then the inputs of the map. The adjoint
# takes those too, so that a second derivative meets it.
_ADJOINT = Primitive(
    "adjoint_of_map",
    lambda call: call.context.live(call.backend.constant(call.operands[0])),
    lambda call: [(tuple(x.shape), x.dtype) for x in call.operands[1:]],
    refuse_derivative,
    refuse_derivative,
)
_MAP = Primitive(
    "map_of_variations",
    lambda call: [zeros_like(call.operands[0])],
    like_operand(0),
    refuse_derivative,
    lambda call, bars, _: [None, *_ADJOINT([*bars, *call.operands[1:]], context=call.context)],
)


def _change(
    solver: SketchedSolver, x: Array, inputs: Arrays, adjoint_map: Callable[[Array], Arrays]
) -> Array:
    """Return zeros like x, whose gradients in the inputs are `adjoint_map` of their cotangent."""

    def guarded(x_bar: Array) -> Arrays:
        xp = namespace(x_bar)
        if solver.P.is_cut:
            refuse_derivative()
        finite = xp.all(xp.isfinite(x_bar), axis=0)
        gradients = adjoint_map(xp.where(finite, x_bar, xp.zeros_like(x_bar)))
        return [xp.where(finite, gradient, gradient * math.nan) for gradient in gradients]

    return _MAP([x, *inputs], context=Context(None, guarded))[0]


def tall_change(
    solver: SketchedSolver, M: Tall, x: Array, B: Array, weights: Array | None, ridge: Any
) -> Array:
    """Return dx = S M'W (dB - dM x) + S (d(M'W) r - dridge x) + Pi dM' W M S x.

    M has no weights.
    """
    constant, misfit = backend_of(x).constant, B - M.times(x)
    r, roots = constant(misfit), None if weights is None else roots_of(constant(weights))
    if roots is not None:
        # B - M x has rounding errors that a heavy weight would magnify. This projects them out.
        weighted = weigh_rows(r, roots)
        weighted = weighted - solver.dual(solver.T.adjoint_times(weighted) - solver.P.ridge * x)[1]
        r = unweigh_rows(weighted, roots, lambda: constant(misfit))
    inputs = [misfit, M.adjoint_times(times_weights(r, weights)) - ridge * x]
    if solver.is_deficient:
        inputs.append(M.adjoint_times(weigh_rows(solver.dual(x)[1], roots)))

    def adjoint_map(x_bar: Array) -> Arrays:
        z, p = solver.dual(x_bar)
        dropped = [solver.P.dropped_part(x_bar)] if solver.is_deficient else []
        return weigh_rows(p, roots), z, *dropped

    return _change(solver, x, inputs, adjoint_map)


def wide_change(
    solver: SketchedSolver, T: Tall, x: Array, y: Array, B: Array, ridge: Any, pull: Array | None
) -> Array:
    """Return dx = (I - T S T') dT y + T S (dB - dT'x - dridge y) + T S S T' dT Pi B, for x = T y.

    T holds the roots of the weights, and B is weighted. `pull` is one more change of T y.
    """
    inputs = [total(T.times(y), pull), B - T.adjoint_times(x) - ridge * y]
    if solver.is_deficient:
        inputs.append(T.times(solver.P.dropped_part(backend_of(B).constant(B))))

    def adjoint_map(x_bar: Array) -> Arrays:
        z, r = solver.fit(x_bar)
        return r, z, *([solver.dual(z)[1]] if solver.is_deficient else [])

    return _change(solver, x, inputs, adjoint_map)
