"""The rules of pinv, lstsq and the solves, from their own operands to a Linearization and back.

The operands are as _primitives.py lists them. Each rule takes the solver to use.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from torchsketch._core import (
    Array,
    Arrays,
    Call,
    Filter,
    adjoint,
    adjoint_times,
    identity,
    mask_ignored_rows,
    matmul,
    nan_where_not_finite,
    real_inner,
    squared_magnitude,
    times_weights,
    total,
)
from torchsketch.linalg.derivatives._forward import (
    Tangents,
    fit_tangents,
    image_tangent,
    solves_tangents,
)
from torchsketch.linalg.derivatives._linearization import Linearization, Solver, Solves
from torchsketch.linalg.derivatives._reverse import form_gradients, solves_gradients


def _is_wide(A: Array) -> bool:
    return bool(A.shape[-2] < A.shape[-1])


def _tall(x: Any, A: Array) -> Any:
    """An array like A in the tall orientation, or back. None stays None."""
    return adjoint(x) if x is not None and _is_wide(A) else x


def options_of(call: Call) -> Filter:
    """The last three operands of each primitive."""
    ridge, rtol, atol = call.operands[-3:]
    return Filter(ridge, rtol, atol, bool(call.settings.single))


def _wanted(gradients: Arrays, needs: Sequence[bool]) -> Arrays:
    """rtol and atol have none."""
    return [
        x if needed else None for x, needed in zip((*gradients, None, None), needs, strict=True)
    ]


def _linearized_pinv(solver: Solver, call: Call) -> tuple[Linearization, Array]:
    A = call.operands[0]
    at = Linearization(solver, _tall(A, A), None, options_of(call), call.outputs[1])
    return at, identity(at.T.shape[-1], A)


def pinv_jvp(solver: Solver, call: Call, tangents: Arrays) -> Arrays:
    (at, eye), A, (dA, dridge, *_) = _linearized_pinv(solver, call), call.operands[0], tangents
    d = Tangents(at.scaled(_tall(dA, A)), None, at.scaled_as_ridge(dridge))
    return _tall(adjoint(at.scaled(image_tangent(at, d, eye, None))), A), None


def pinv_vjp(solver: Solver, call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
    (at, eye), A = _linearized_pinv(solver, call), call.operands[0]
    found = form_gradients(at, at.scaled(adjoint(_tall(cotangents[0], A))), eye, in_T=needs[0])
    return _wanted([_tall(at.scaled(found.T), A), at.scaled_as_ridge(found.ridge)], needs)


def _linearized_system(solver: Solver, call: Call) -> tuple[Linearization, Array]:
    """With B scaled like A, which leaves x as it is. A B that failed its item is all NaN."""
    (A, B, weights, *_), (_, residuals, rank) = call.operands, call.outputs
    A, B = mask_ignored_rows(A, B, weights)
    at = Linearization(solver, _tall(A, A), weights, options_of(call), rank)
    failed = call.backend.xp.isnan(residuals)[..., None, :]
    return at, at.scaled(call.backend.xp.where(failed, call.backend.full((), math.nan, B), B))


def lstsq_jvp(solver: Solver, call: Call, tangents: Arrays) -> Arrays:
    (at, B), A, (dA, dB, dweights, dridge, *_) = (
        _linearized_system(solver, call),
        call.operands[0],
        tangents,
    )
    dA, dB, x = at.scaled(dA), at.scaled(dB), call.outputs[0]
    d = Tangents(_tall(dA, A), dweights, at.scaled_as_ridge(dridge))
    if _is_wide(A):
        dx, r = image_tangent(at, d, B, dB), B - adjoint_times(at.T, x)
        dr = total(dB, -adjoint_times(at.T, dx), None if dA is None else -matmul(dA, x))
    else:
        found = at.solve(B)
        (dx, dr), r = fit_tangents(at, d, B, dB, found, at.cut()), found.r
    r, dr = at.unscaled(r), at.unscaled(dr)
    dresiduals = 2 * real_inner(at.weigh(r), dr, -2)
    if dweights is not None:
        dresiduals = dresiduals + real_inner(times_weights(r, dweights), r, -2)
    return dx, dresiduals, None


def solution_gradients(solver: Solver, call: Call, x_bar: Array, needs: Sequence[bool]) -> Arrays:
    """The gradients of lstsq's solution in A, B, the weights and the ridge."""
    (at, B), A = _linearized_system(solver, call), call.operands[0]
    x_bar = x_bar + nan_where_not_finite(call.backend.constant(call.outputs[0]))
    L, s = (x_bar, B) if _is_wide(A) else (B, x_bar)
    found = form_gradients(at, L, s, in_T=needs[0])
    B_bar = at.scaled(found.s if _is_wide(A) else found.L)
    return _tall(at.scaled(found.T), A), B_bar, found.weights, at.scaled_as_ridge(found.ridge)


def _through_residuals(
    solver: Solver, call: Call, residuals_bar: Array
) -> tuple[Array | None, Arrays]:
    """What the residuals add to the cotangent of x, and to the gradients directly."""
    (at, B), A, x = _linearized_system(solver, call), call.operands[0], call.outputs[0]
    r = at.unscaled(B - adjoint_times(at.T, x) if _is_wide(A) else at.solve(B).r)
    factors, options = residuals_bar[..., None, :], options_of(call)
    r_bar = 2 * at.weigh(r) * factors
    weights_bar = call.backend.xp.sum(squared_magnitude(r) * factors, axis=-1)
    # A'W r = ridge * x in the directions that were kept, so only a cutoff needs the product.
    pull = None if options.ridge is None else -2 * options.ridge[..., None, None] * x * factors
    if options.has_cutoff():
        pull = -at.unscaled(adjoint_times(_tall(at.T, A), r_bar))
    return pull, (-matmul(r_bar, adjoint(x)), r_bar, weights_bar, None)


def lstsq_vjp(
    solver: Solver,
    call: Call,
    cotangents: Arrays,
    needs: Sequence[bool],
    of_solution: Callable[[Call, Array, Sequence[bool]], Arrays | None] | None = None,
) -> Arrays:
    """`of_solution` may stand in for `solution_gradients`, unless it returns None."""
    x_bar, residuals_bar, _ = cotangents
    direct: Arrays = (None,) * 4
    if residuals_bar is not None:
        pull, direct = _through_residuals(solver, call, residuals_bar)
        x_bar = total(x_bar, pull)
    if x_bar is None:
        return _wanted(direct, needs)
    found = None if of_solution is None else of_solution(call, x_bar, needs)
    found = found or solution_gradients(solver, call, x_bar, needs)
    return _wanted(found if residuals_bar is None else list(map(total, found, direct)), needs)


def _linearized_solves(solver: Solver, call: Call) -> tuple[Linearization, Solves]:
    (T, _, weights, *_), found = call.operands, Solves(*call.outputs)
    return Linearization(solver, T, weights, options_of(call), found.rank, is_scaled=True), found


def solves_jvp(solver: Solver, call: Call, tangents: Arrays) -> Arrays:
    (_, L, _, s, *_), (dT, dL, dweights, ds, dridge, *_) = call.operands, tangents
    at, found = _linearized_solves(solver, call)
    return solves_tangents(at, Tangents(dT, dweights, dridge), (L, s), (dL, ds), found)


def solves_vjp(solver: Solver, call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
    (_, _, _, s, *_), (at, outputs) = call.operands, _linearized_solves(solver, call)
    found = solves_gradients(at, s, outputs, cotangents)
    return _wanted([found.T, found.L, found.weights, found.s, found.ridge], needs)
