"""The linear equation behind the derivatives of the polar factor and of the null vector.

The SVD makes it diagonal. Its solve is a primitive whose own derivative is another such solve, so
no derivative of any order divides by a gap that does not matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torchsketch._core import (
    Array,
    Arrays,
    Call,
    Primitive,
    adjoint,
    adjoint_times,
    like_operand,
    matmul,
    total,
)


class Sides(NamedTuple):
    both: bool


def _diagonal_solve(call: Call) -> Arrays:
    _, C, V, gains = call.operands
    if call.settings.both:
        return [matmul(V, matmul(adjoint(V), C, V) * gains, adjoint(V))]
    return [matmul(V, adjoint_times(V, C) * gains)]


def _again(call: Call, C: Array) -> Array:
    M, _, V, gains = call.operands
    return DIAGONAL_SOLVE((M, C, V, gains), call.settings)[0]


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
DIAGONAL_SOLVE: Primitive = Primitive(
    "diagonal_solve",
    _diagonal_solve,
    like_operand(1),
    _solve_jvp,
    _solve_vjp,
    settings=Sides,
    stays_on_device=lambda call: True,
)
