"""The derivatives of lstsq, from its own operands to a Linearization and back."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from torchsketch._core import (
    Array,
    Arrays,
    Call,
    adjoint,
    adjoint_times,
    mask_ignored_rows,
    matmul,
    nan_where_not_finite,
    real_inner,
    squared_magnitude,
    times_weights,
    total,
    zeros_like,
)
from torchsketch.linalg.derivatives import (
    Linearization,
    Tangents,
    fit_tangents,
    form_gradients,
    image_tangent,
)
from torchsketch.linalg.ops._solver import as_tall, is_wide, only_needed, options_of
from torchsketch.linalg.ops.solves import solver_for


def _linearized_system(call: Call) -> tuple[Linearization, Array]:
    """Return it with B scaled like A, which leaves x as it is. A failed item's B is all NaN."""
    (A, B, weights, *_), (_, residuals, rank) = call.operands, call.outputs
    A, B = mask_ignored_rows(A, B, weights)
    at = Linearization(solver_for(call.settings), as_tall(A, A), weights, options_of(call), rank)
    failed = call.backend.xp.isnan(residuals)[..., None, :]
    return at, at.scaled(call.backend.xp.where(failed, call.backend.full((), math.nan, B), B))


def lstsq_jvp(call: Call, tangents: Arrays) -> Arrays:
    (at, B), A, (dA, dB, dweights, dridge, *_) = (
        _linearized_system(call),
        call.operands[0],
        tangents,
    )
    dA, dB, x = at.scaled(dA), at.scaled(dB), call.outputs[0]
    d = Tangents(as_tall(dA, A), dweights, at.scaled_as_ridge(dridge))
    if is_wide(A):
        dx, r = image_tangent(at, d, B, dB), B - adjoint_times(at.T, x)
        dr = total(dB, -adjoint_times(at.T, dx), None if dA is None else -matmul(dA, x))
    else:
        fit = at.solve(B)
        (dx, dr), r = fit_tangents(at, d, B, dB, fit, at.truncation()), fit.r
    r, dr = at.unscaled(r), at.unscaled(dr)
    dresiduals = 2 * real_inner(at.weigh(r), dr, -2)
    if dweights is not None:
        dresiduals = dresiduals + real_inner(times_weights(r, dweights), r, -2)
    return dx, dresiduals, None


def _solution_gradients(call: Call, x_bar: Array, needs: Sequence[bool]) -> Arrays:
    """Return the gradients of the solution in A, B, the weights and the ridge."""
    (at, B), A = _linearized_system(call), call.operands[0]
    x_bar = x_bar + nan_where_not_finite(call.backend.constant(call.outputs[0]))
    L, s = (x_bar, B) if is_wide(A) else (B, x_bar)
    gradients = form_gradients(at, L, s, in_T=needs[0])
    B_bar = at.scaled(gradients.s if is_wide(A) else gradients.L)
    return (
        as_tall(at.scaled(gradients.T), A),
        B_bar,
        gradients.weights,
        at.scaled_as_ridge(gradients.ridge),
    )


def _through_residuals(
    call: Call, residuals_bar: Array, needs: Sequence[bool]
) -> tuple[Array | None, Arrays]:
    """Return what the residuals add to the cotangent of x, and to the gradients directly."""
    (A, B, weights, *_), x, options = call.operands, call.outputs[0], options_of(call)
    A, B = mask_ignored_rows(A, B, weights)
    if is_wide(A):
        r = B - matmul(A, x)
    else:  # From the factors, a small residual is accurate on its own scale.
        r = solver_for(call.settings)(A, B, weights, zeros_like(x), options).r
    factors = residuals_bar[..., None, :]
    doubled = factors + factors
    r_bar = times_weights(r, weights) * doubled
    weights_bar = call.backend.xp.sum(squared_magnitude(r) * factors, axis=-1) if needs[2] else None
    # A'W r = ridge * x in the directions that were kept, so only a cutoff needs the product.
    pull = None if options.ridge is None else -options.ridge[..., None, None] * x * doubled
    if options.has_cutoff():
        pull = -adjoint_times(A, r_bar)
    return pull, (matmul(r_bar, -adjoint(x)) if needs[0] else None, r_bar, weights_bar, None)


def lstsq_vjp(
    call: Call,
    cotangents: Arrays,
    needs: Sequence[bool],
    of_solution: Callable[[Call, Array, Sequence[bool]], Arrays] = _solution_gradients,
) -> Arrays:
    """Return the gradients. `of_solution` gives those that come through the solution."""
    x_bar, residuals_bar, _ = cotangents
    direct: Arrays = (None,) * 4
    if residuals_bar is not None:
        pull, direct = _through_residuals(call, residuals_bar, needs)
        x_bar = total(x_bar, pull)
    if x_bar is None:
        return only_needed(direct, needs)
    return only_needed(list(map(total, of_solution(call, x_bar, needs), direct)), needs)
