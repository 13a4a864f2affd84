"""Least squares as a primitive: its derivative rules. The notation is that of _gram.py."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchsketch.backends import (
    Array,
    Call,
    Primitive,
    adjoint,
    adjoint_times,
    matmul,
    squared_magnitude,
)
from torchsketch.backends._philox import Stream
from torchsketch.linalg import _kernels, _sketched
from torchsketch.linalg._arguments import raise_for_failed_item
from torchsketch.linalg._cutoff import Filter
from torchsketch.linalg._gram import (
    find_cut,
    gram_tangent,
    inverse_gram,
    real_inner,
    times_weights,
    total,
)
from torchsketch.linalg._lstsq_gradients import (
    System,
    sketched_gradients,
    solution_gradients,
    without_junk,
)
from torchsketch.linalg._pinv_rules import PINV, Linearization, tangent
from torchsketch.linalg._solve import solve

DIRECT, SKETCH, AUTO = range(3)


def _stream(call: Call) -> Stream | None:
    """The seed of the sketch method, if that is to solve this call."""
    method, (A, B) = call.settings[1], call.operands[:2]
    if method == AUTO and not _sketched.pays(A, B.shape[-1]):
        return None
    if method == DIRECT or not _sketched.can_shrink(A.shape) or 0 in B.shape:
        return None
    return Stream(*call.settings[2:])


def _forward(call: Call) -> Sequence[Array]:
    (A, B, weights, *options), stream = call.operands, _stream(call)
    if stream is None:
        outputs = solve(A, B, weights, Filter(*options))
    else:
        outputs = _sketched.solve(A, B, weights, Filter(*options), stream)
    if call.settings[0]:
        raise_for_failed_item(outputs[2], "A, B or weights")
    return outputs


def _describe(call: Call) -> Sequence[tuple[tuple[int, ...], Any]]:
    A, B = call.operands[:2]
    batch, sides = tuple(A.shape[:-2]), B.shape[-1]
    return [
        ((*batch, A.shape[-1], sides), A.dtype),
        ((*batch, sides), call.backend.real_dtype(A.dtype)),
        (batch, call.backend.xp.int64),
    ]


def _tall_tangent(system: System, dA: Array, dB: Array, dweights: Array, dridge: Array) -> Array:
    """dx = S (dA'W r + A'dW r + A'W (dB - dA x) - dridge x) + K(dH) A'W B."""
    A, B, x, weights = system.A, system.B, system.x, system.weights
    S, Pi = inverse_gram(A, weights, system.options)
    WA, r = times_weights(A, weights), B - matmul(A, x)
    misfit = total(dB, None if dA is None else -matmul(dA, x))
    change = total(
        None if dA is None else adjoint_times(dA, times_weights(r, weights)),
        None if dweights is None else adjoint_times(A, times_weights(r, dweights)),
        None if misfit is None else adjoint_times(WA, misfit),
        None if dridge is None else -x * dridge[..., None, None],
    )
    coupling = 0 * x if dA is None else matmul(Pi, adjoint_times(dA, matmul(WA, matmul(S, x))))
    cut = find_cut(A, weights, system.options, system.rank, Pi)
    if cut is not None and (dA is not None or dweights is not None):
        dH = gram_tangent(A, weights, dA, dweights)
        coupling = cut.choose(matmul(cut.couple(dH), adjoint_times(WA, B)), coupling)
    return coupling if change is None else matmul(S, change) + coupling


def _jvp(call: Call, tangents: Sequence[Array]) -> Sequence[Array]:
    system, backend = System(call), call.backend
    dA, dB, dweights, dridge = tangents[:4]
    dA, dB, dridge = system.scaled(dA), system.scaled(dB), system.scaled_twice(dridge)
    A, B, x = system.A, system.B, system.x
    if system.wide:
        X, rank = backend.apply(PINV, (A, *system.options), (False,))
        dX = tangent(Linearization(A, X, rank, system.options), dA, dridge)
        dx = total(
            0 * x, None if dX is None else matmul(dX, B), None if dB is None else matmul(X, dB)
        )
    else:
        dx = _tall_tangent(system, dA, dB, dweights, dridge)
    unit = 1 / system.scale[..., None, None]
    r = (B - matmul(A, x)) * unit
    dr = total(dB, -matmul(A, dx), None if dA is None else -matmul(dA, x)) * unit
    dresiduals = 2 * real_inner(times_weights(r, system.weights), dr, -2)
    if dweights is not None:
        dresiduals = dresiduals + backend.xp.sum(
            times_weights(squared_magnitude(r), dweights), axis=-2
        )
    return dx, dresiduals, None


def _through_residuals(call: Call, cotangents: Sequence[Array]) -> tuple[Array, Sequence[Array]]:
    """The whole cotangent of x, and what the residuals add to the gradients directly."""
    (A, B, weights, *options), x = call.operands, call.outputs[0]
    x_bar, residuals_bar, _ = cotangents
    if residuals_bar is None:
        return x_bar, (None,) * 4
    A, B = without_junk(A, B, weights)
    r, factors = B - matmul(A, x), residuals_bar[..., None, :]
    r_bar = 2 * times_weights(r, weights) * factors
    weights_bar = call.backend.xp.sum(squared_magnitude(r) * factors, axis=-1)
    # A'W r = ridge * x in the directions that were kept, so only a cutoff needs the product.
    if Filter(*options).has_cutoff:
        pull = -adjoint_times(A, r_bar)
    else:
        pull = x * factors * (0 if options[0] is None else -2 * options[0][..., None, None])
    return total(x_bar, pull), (-matmul(r_bar, adjoint(x)), r_bar, weights_bar, None)


def _summed(found: Sequence[Array], direct: Sequence[Array]) -> Sequence[Array]:
    return [
        *(x if x is None else total(x, y) for x, y in zip(found, direct, strict=True)),
        None,
        None,
    ]


def _vjp(call: Call, cotangents: Sequence[Array], needs: Sequence[bool]) -> Sequence[Array]:
    x_bar, direct = _through_residuals(call, cotangents)
    return _summed(solution_gradients(call, x_bar, needs), direct)


def _fused_vjp(call: Call, cotangents: Sequence[Array], needs: Sequence[bool]) -> Sequence[Array]:
    x_bar, direct = _through_residuals(call, cotangents)
    if stream := _stream(call):
        return _summed(sketched_gradients(call, x_bar, needs, stream), direct)
    found = _kernels.gradients(call.backend, call.operands, x_bar, needs)
    return _summed(found or solution_gradients(call, x_bar, needs), direct)


#: Takes A, B, weights (tall systems only) and the fields of a Filter. Its settings are
#: check_finite, the method and the key of the sketch. Gives the solution, residuals and rank.
LSTSQ = Primitive("lstsq", _forward, _describe, _jvp, _vjp, _fused_vjp)
