"""Least squares as a primitive: its derivative rules. The notation is that of _gram.py.

A tall system has x = S A'W b, and a wide one x = T S b with T = A'. Both backward passes are the
gradient of the form Re trace(L'W T S s), with b and the cotangent as L and s in either order.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torchsketch.backends import (
    Array,
    Call,
    Primitive,
    adjoint,
    adjoint_times,
    backend_of,
    identity,
    matmul,
    namespace,
    operand_of,
    squared_magnitude,
)
from torchsketch.backends._philox import Stream
from torchsketch.linalg import _kernels, _sketched
from torchsketch.linalg._arguments import raise_for_failed_item
from torchsketch.linalg._cutoff import Filter
from torchsketch.linalg._gram import (
    Cut,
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
from torchsketch.linalg._preconditioner import NotFinite, RealCut
from torchsketch.linalg._solve import solve
from torchsketch.linalg._tall import Tall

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


class _Solved(NamedTuple):
    """What the gradient of trace(L'W T S s) needs of S."""

    x: Array
    z: Array
    #: S x and Pi s, or None where nothing was dropped.
    Sx: Array
    dropped: Array
    cut: Cut | None


def _solve_directly(system: _System, T: Array, L: Array, s: Array) -> _Solved:
    x, weights, options = system.x, system.weights, system.options
    if system.wide:
        x = matmul(backend_of(T).apply(PINV, (T, *options), (False,))[0], L)
    S, Pi = inverse_gram(T, weights, options)
    cut = find_cut(T, weights, options, system.rank, Pi)
    return _Solved(x, matmul(S, s), matmul(S, x), matmul(Pi, s), cut)


def _solve_by_sketch(stream: Stream, system: _System, T: Array, L: Array, s: Array) -> _Solved:
    if not bool(namespace(T).all(namespace(T).isfinite(L if system.wide else s))):
        raise NotFinite
    rooted = weigh_rows(T, None if system.weights is None else namespace(T).sqrt(system.weights))
    solver = _sketched.Solver(
        Tall(operand_of(rooted)), system.options, stream, L if system.wide else None
    )
    x, z = solver.x if system.wide else system.x, solver.gram(s)[0]
    if solver.P.is_cut or solver.rank != int(system.rank):
        raise RealCut
    if solver.P.kept is None:
        return _Solved(x, z, None, None, None)
    return _Solved(x, z, solver.gram(x)[0], solver.P.dropped_part(s), None)


def _solution_gradients(
    call: Call,
    x_bar: Array,
    needs: Sequence[bool],
    solver: Callable[[_System, Array, Array, Array], _Solved] = _solve_directly,
) -> Sequence[Array]:
    """The gradients in A, B, the weights and the ridge, as in kernels/dense/gradient.h."""
    system, xp = _System(call), call.backend.xp
    weights, x_bar = system.weights, x_bar + 0 * system.x
    T, L, s = (adjoint(system.A), x_bar, system.B) if system.wide else (system.A, system.B, x_bar)
    x, z, Sx, dropped, cut = solver(system, T, L, s)
    r, p = L - matmul(T, x), matmul(T, z)
    weights_bar = real_inner(r, p, -1) if needs[2] else None
    # The gradient in T is the sum of the products of these pairs, which one product can form.
    long, short = [r, -p], [z, x]
    if Sx is not None:
        long.append(matmul(T, Sx))
        short.append(dropped if cut is None else cut.choose(0 * dropped, dropped))
    if cut is not None:
        E = hermitian_sum(matmul(adjoint_times(times_weights(T, weights), L), adjoint(s)))
        long.append(cut.choose(matmul(T, cut.couple(E)), xp.zeros_like(T)))
        short.append(xp.broadcast_to(identity(T.shape[-1], T), E.shape))
        weights_bar = weights_bar + real_inner(T, long[-1], -1) / 2 if needs[2] else None
    A_bar = None
    if needs[0]:
        left = system.scaled(times_weights(call.backend.side_by_side(long), weights))
        right = call.backend.side_by_side(short)
        A_bar = matmul(right, adjoint(left)) if system.wide else matmul(left, adjoint(right))
    return (
        A_bar,
        system.scaled(x if system.wide else times_weights(p, weights)) if needs[1] else None,
        weights_bar,
        system.scaled_twice(-real_inner(x, z)) if needs[3] else None,
    )


def _sketched_gradients(
    call: Call, x_bar: Array, needs: Sequence[bool], stream: Stream
) -> Sequence[Array]:
    """By further sketched solves, an item at a time."""
    found, count = [], len(call.operands)
    for *arrays, cotangent in _sketched.items(*call.operands, *call.outputs, x_bar):
        item = call._replace(operands=arrays[:count], outputs=arrays[count:])
        try:
            solver = partial(_solve_by_sketch, stream)
            found.append(_solution_gradients(item, cotangent, needs, solver))
        except _sketched.UNSUITABLE:
            found.append(_solution_gradients(item, cotangent, needs))
    return [
        None if parts[0] is None else _sketched.stacked(parts, x_bar.shape[:-2])
        for parts in zip(*found, strict=True)
    ]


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
    return _summed(_solution_gradients(call, x_bar, needs), direct)


def _fused_vjp(call: Call, cotangents: Sequence[Array], needs: Sequence[bool]) -> Sequence[Array]:
    x_bar, direct = _through_residuals(call, cotangents)
    if stream := _stream(call):
        return _summed(_sketched_gradients(call, x_bar, needs, stream), direct)
    found = _kernels.gradients(call.backend, call.operands, x_bar, needs)
    return _summed(found or _solution_gradients(call, x_bar, needs), direct)


#: Takes A, B, weights (tall systems only) and the fields of a Filter. Its settings are
#: check_finite, the method and the key of the sketch. Gives the solution, residuals and rank.
LSTSQ = Primitive("lstsq", _forward, _describe, _jvp, _vjp, _fused_vjp)
