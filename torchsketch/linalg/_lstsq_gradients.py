"""The gradients of a least-squares solution. The notation is that of _gram.py.

A tall system has x = S A'W b, and a wide one x = T S b with T = A'. Both backward passes are the
gradient of the form Re trace(L'W T S s), with b and the cotangent as L and s in either order.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from torchsketch.backends import (
    Array,
    Call,
    adjoint,
    adjoint_times,
    backend_of,
    identity,
    matmul,
    namespace,
    operand_of,
)
from torchsketch.backends._philox import Stream
from torchsketch.linalg import _sketched
from torchsketch.linalg._cutoff import Filter
from torchsketch.linalg._gram import (
    Cut,
    find_cut,
    hermitian_sum,
    inverse_gram,
    real_inner,
    times_weights,
)
from torchsketch.linalg._pinv_rules import PINV
from torchsketch.linalg._portable import balance, weigh_rows
from torchsketch.linalg._preconditioner import NotFinite, RealCut
from torchsketch.linalg._tall import Tall


def without_junk(A: Array, B: Array, weights: Array) -> tuple[Array, Array]:
    """Zeroes the rows that have weight zero and are not finite."""
    if weights is None:
        return A, B
    xp = namespace(A)
    finite = xp.all(xp.isfinite(A), axis=-1) & xp.all(xp.isfinite(B), axis=-1)
    junk = ((weights == 0) & ~finite)[..., None]
    return xp.where(junk, xp.zeros_like(A), A), xp.where(junk, xp.zeros_like(B), B)


class System:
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


class _Solved(NamedTuple):
    """What the gradient of trace(L'W T S s) needs of S."""

    x: Array
    z: Array
    #: S x and Pi s, or None where nothing was dropped.
    Sx: Array
    dropped: Array
    cut: Cut | None


def _solve_directly(system: System, T: Array, L: Array, s: Array) -> _Solved:
    x, weights, options = system.x, system.weights, system.options
    if system.wide:
        x = matmul(backend_of(T).apply(PINV, (T, *options), (False,))[0], L)
    S, Pi = inverse_gram(T, weights, options)
    cut = find_cut(T, weights, options, system.rank, Pi)
    return _Solved(x, matmul(S, s), matmul(S, x), matmul(Pi, s), cut)


def _solve_by_sketch(stream: Stream, system: System, T: Array, L: Array, s: Array) -> _Solved:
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


def solution_gradients(
    call: Call,
    x_bar: Array,
    needs: Sequence[bool],
    solver: Callable[[System, Array, Array, Array], _Solved] = _solve_directly,
) -> Sequence[Array]:
    """The gradients in A, B, the weights and the ridge, as in kernels/dense/gradient.h."""
    system, xp = System(call), call.backend.xp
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


def sketched_gradients(
    call: Call, x_bar: Array, needs: Sequence[bool], stream: Stream
) -> Sequence[Array]:
    """By further sketched solves, an item at a time."""
    found, count = [], len(call.operands)
    for *arrays, cotangent in _sketched.items(*call.operands, *call.outputs, x_bar):
        item = call._replace(operands=arrays[:count], outputs=arrays[count:])
        try:
            solver = partial(_solve_by_sketch, stream)
            found.append(solution_gradients(item, cotangent, needs, solver))
        except _sketched.UNSUITABLE:
            found.append(solution_gradients(item, cotangent, needs))
    return [
        None if parts[0] is None else _sketched.stacked(parts, x_bar.shape[:-2])
        for parts in zip(*found, strict=True)
    ]
