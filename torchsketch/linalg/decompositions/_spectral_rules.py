"""The derivatives of the polar factor and of the null vector.

Each solves a linear equation that the SVD makes diagonal. That solve is a primitive whose own
derivative is another such solve, so no derivative of any order divides by a gap that does not
matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from torchsketch._core import (
    Array,
    Arrays,
    Call,
    Primitive,
    adjoint,
    adjoint_times,
    backend_of,
    hermitian_sum,
    identity,
    like_operand,
    mask_ignored_rows,
    matmul,
    outside_of,
    real_inner,
    times_weights,
    total,
    unit_scale,
)
from torchsketch.linalg.decompositions._rules import keeping_phases, skew, through_phases
from torchsketch.linalg.decompositions._ties import over_pairs, reciprocal, value_errors


class _Sides(NamedTuple):
    both: bool


def _diagonal_solve(call: Call) -> Arrays:
    _, C, V, gains = call.operands
    if call.settings.both:
        return [matmul(V, matmul(adjoint(V), C, V) * gains, adjoint(V))]
    return [matmul(V, adjoint_times(V, C) * gains)]


def _again(call: Call, C: Array) -> Array:
    M, _, V, gains = call.operands
    return _SOLVE((M, C, V, gains), call.settings)[0]


def _solve_jvp(call: Call, tangents: Arrays) -> Arrays:
    (dM, dC, *_), (X,) = tangents, call.outputs
    if dM is not None:
        dC = total(dC, -matmul(dM, X), -matmul(X, dM) if call.settings.both else None)
    return [dC if dC is None else _again(call, dC)]


def _solve_vjp(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
    Y, Xh = _again(call, cotangents[0]), adjoint(call.outputs[0])
    return -total(matmul(Y, Xh), matmul(Xh, Y) if call.settings.both else None), Y, None, None


#: Takes a Hermitian M, C, the eigenvectors V of M, and the gains. Gives the X with M X = C, or
#: M X + X M = C for `both` sides. It reads M only through the last two, which are constants.
_SOLVE: Primitive = Primitive(
    "diagonal_solve",
    _diagonal_solve,
    like_operand(1),
    _solve_jvp,
    _solve_vjp,
    settings=_Sides,
    stays_on_device=lambda call: True,
)


class _Polar:
    """A = Q P, for an A that is not wide."""

    def __init__(self, A: Array, outputs: Arrays) -> None:
        backend, (self.Q, V, values) = backend_of(A), outputs
        V, values = backend.constant(V), backend.constant(values)
        errors = value_errors(values, matmul(backend.constant(self.Q), V), V)
        self._constants = V, over_pairs(values, errors, 1)
        self._P = hermitian_sum(adjoint_times(self.Q, A)) / 2

    def turn(self, X: Array) -> Array:
        """The solution of P Y + Y P = Q'X - X'Q."""
        # It is skew, and its other part would be rounding error over the least value.
        return skew(self._solve(skew(adjoint_times(self.Q, X)))) / 2

    def _solve(self, C: Array) -> Array:
        return _SOLVE((self._P, C, *self._constants), _Sides(both=True))[0]

    def leaving(self, X: Array) -> Array | None:
        """(I - Q Q') X P^-1."""
        if X.shape[-2] == X.shape[-1]:
            return None
        twice = backend_of(X).broadcast_to(2 * identity(X.shape[-1], X), self._P.shape)
        return matmul(outside_of(self.Q, X), self._solve(twice))


def polar_jvp(A: Array, outputs: Arrays, dA: Array) -> Array:
    polar = _Polar(A, outputs)
    return total(matmul(polar.Q, polar.turn(dA)), polar.leaving(dA))


#: The derivative is its own adjoint.
polar_vjp = polar_jvp


class _Null:
    """(G - least^2) x = 0 for G = A'WA, which is scaled to have a norm near 1."""

    def __init__(self, A: Array, weights: Any, outputs: Arrays) -> None:
        backend, (x, V, values) = backend_of(A), outputs
        V, values = backend.constant(V), backend.constant(values)
        self.scale = unit_scale(values, -1)[..., None]
        values, self.x = values * self.scale[..., 0], x[..., None]
        self.A = mask_ignored_rows(A, A, weights)[0] * self.scale
        self.image = matmul(self.A, self.x)
        errors, least = value_errors(values, None, V), values[..., -1:]
        level = backend.xp.maximum(errors, errors[..., -1:])
        gains = reciprocal(values - least, level) * reciprocal(values + least, level)
        # With x x' added the matrix is regular, and x is its last eigenvector, of value 1.
        gains = gains + identity(values.shape[-1], values)[-1, :]
        G = adjoint_times(self.A, times_weights(self.A, weights))
        shift = matmul(adjoint(self.x), G, self.x) * identity(G.shape[-1], G)
        self._M, self._constants = (
            G - shift + matmul(self.x, adjoint(self.x)),
            (V, gains[..., None]),
        )

    def solve(self, c: Array) -> Array:
        """(G - least^2)^+ c."""
        return _SOLVE((self._M, outside_of(self.x, c), *self._constants), _Sides(both=False))[0]


def null_jvp(A: Array, weights: Any, outputs: Arrays, dA: Any, d_weights: Any) -> Array:
    at, terms = _Null(A, weights, outputs), []
    if dA is not None:
        dA = mask_ignored_rows(A, dA, weights)[1] * at.scale
        terms.append(adjoint_times(dA, times_weights(at.image, weights)))
        terms.append(adjoint_times(at.A, times_weights(matmul(dA, at.x), weights)))
    if d_weights is not None:
        terms.append(adjoint_times(at.A, times_weights(at.image, d_weights)))
    return keeping_phases([at.x], [-at.solve(total(*terms))])[0][..., 0]


def null_vjp(A: Array, weights: Any, outputs: Arrays, x_bar: Array) -> Arrays:
    at = _Null(A, weights, outputs)
    y = -at.solve(through_phases([at.x], [x_bar[..., None]]))
    image = matmul(at.A, y)
    A_bar = times_weights(at.image * adjoint(y) + image * adjoint(at.x), weights) * at.scale
    return A_bar, None if weights is None else real_inner(at.image, image, -1)
