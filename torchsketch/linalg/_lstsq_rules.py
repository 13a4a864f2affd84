"""Least squares as a primitive: its derivative rules. The notation is that of _gram.py.

A tall system has x = S A'W b, and a wide one x = T S b with T = A'. Both backward passes are the
gradient of the form Re trace(L'W T S s), with b and the cotangent as L and s in either order.
"""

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
    namespace,
    squared_magnitude,
)
from torchsketch.linalg import _kernels
from torchsketch.linalg._arguments import raise_for_failed_item
from torchsketch.linalg._cutoff import Filter
from torchsketch.linalg._gram import (
    find_cut,
    gram_tangent,
    hermitian_sum,
    inverse_gram,
    real_inner,
    times_weights,
    total,
)
from torchsketch.linalg._pinv_rules import PINV, Linearization, tangent
from torchsketch.linalg._portable import balance, weigh_rows
from torchsketch.linalg._solve import solve


def _forward(call: Call) -> Sequence[Array]:
    A, B, weights, *options = call.operands
    outputs = solve(A, B, weights, Filter(*options))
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


def without_junk(A: Array, B: Array, weights: Array) -> tuple[Array, Array]:
    """Zeroes the rows that have weight zero and are not finite."""
    if weights is None:
        return A, B
    xp = namespace(A)
    finite = xp.all(xp.isfinite(A), axis=-1) & xp.all(xp.isfinite(B), axis=-1)
    junk = ((weights == 0) & ~finite)[..., None]
    return xp.where(junk, xp.zeros_like(A), A), xp.where(junk, xp.zeros_like(B), B)


class _System:
    """A solved system with A and B scaled alike, which keeps S in range and x as it is."""

    def __init__(self, call: Call) -> None:
        A, B, self.weights, *options = call.operands
        self.x, _, self.rank = call.outputs
        self.wide = A.shape[-2] < A.shape[-1]
        A, B = without_junk(A, B, self.weights)
        roots = None if self.weights is None else namespace(A).sqrt(self.weights)
        self.scale = balance(weigh_rows(A, roots), options[0])
        self.options = Filter(*options).scaled(self.scale)
        self.A, self.B = self.scaled(A), self.scaled(B)

    def scaled(self, x: Array) -> Array:
        return None if x is None else x * self.scale[..., None, None]

    def scaled_twice(self, x: Array) -> Array:
        return None if x is None else x * self.scale * self.scale


def _tall_tangent(system: _System, dA: Array, dB: Array, dweights: Array, dridge: Array) -> Array:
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
    system, backend = _System(call), call.backend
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


def _solution_gradients(call: Call, x_bar: Array, needs: Sequence[bool]) -> Sequence[Array]:
    """The gradients in A, B, the weights and the ridge, as in kernels/dense/gradient.h."""
    system = _System(call)
    weights, options, x_bar = system.weights, system.options, x_bar + 0 * system.x
    if system.wide:
        T, L, s = adjoint(system.A), x_bar, system.B
        x = matmul(call.backend.apply(PINV, (T, *options), (False,))[0], L)
    else:
        T, L, s, x = system.A, system.B, x_bar, system.x
    S, Pi = inverse_gram(T, weights, options)
    z = matmul(S, s)
    r, p = L - matmul(T, x), matmul(T, z)
    coupling = matmul(T, matmul(S, x), adjoint(matmul(Pi, s)))
    weights_bar = real_inner(r, p, -1) if needs[2] else None
    cut = find_cut(T, weights, options, system.rank, Pi)
    if cut is not None:
        E = hermitian_sum(matmul(adjoint_times(times_weights(T, weights), L), adjoint(s)))
        across = cut.choose(matmul(T, cut.couple(E)), namespace(T).zeros_like(T))
        coupling = cut.choose(across, coupling)
        weights_bar = weights_bar + real_inner(T, across, -1) / 2 if needs[2] else None
    T_bar = times_weights(matmul(r, adjoint(z)) - matmul(p, adjoint(x)) + coupling, weights)
    return (
        system.scaled(adjoint(T_bar) if system.wide else T_bar) if needs[0] else None,
        system.scaled(x if system.wide else times_weights(p, weights)) if needs[1] else None,
        weights_bar,
        system.scaled_twice(-real_inner(x, z)) if needs[3] else None,
    )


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
    return [x if x is None else total(x, y) for x, y in zip(found, direct, strict=True)] + [
        None
    ] * 2


def _vjp(call: Call, cotangents: Sequence[Array], needs: Sequence[bool]) -> Sequence[Array]:
    x_bar, direct = _through_residuals(call, cotangents)
    return _summed(_solution_gradients(call, x_bar, needs), direct)


def _fused_vjp(call: Call, cotangents: Sequence[Array], needs: Sequence[bool]) -> Sequence[Array]:
    x_bar, direct = _through_residuals(call, cotangents)
    found = _kernels.gradients(call.backend, call.operands, x_bar, needs)
    return _summed(found or _solution_gradients(call, x_bar, needs), direct)


#: Takes A, B, weights (tall systems only) and the fields of a Filter, and the setting
#: check_finite. Gives the solution, the residuals and the rank.
LSTSQ = Primitive("lstsq", _forward, _describe, _jvp, _vjp, _fused_vjp)
