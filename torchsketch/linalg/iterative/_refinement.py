"""Sketch-and-precondition with iterative refinement (Epperly, Meier and Nakatsukasa, 2024).

Preconditioned conjugate gradients alone stall far above the error of QR. Run again on the
residual of their own result, they are backward stable.
"""

from __future__ import annotations

from typing import Any

from torchsketch._core import (
    Array,
    ConvergenceError,
    adjoint_times,
    backend_of,
    matmul,
    norm,
    real_inner,
    unit_scale,
    zeros_like,
)
from torchsketch.linalg.iterative._preconditioner import Preconditioner
from torchsketch.linalg.iterative._tall import Tall

_MOST_ROUNDS, _MOST_ITERATIONS = 8, 200
# Each round leaves about eps * cond of the error, so beyond this they gain too little.
_MOST_ROUNDING = 0.25


def _failure() -> ConvergenceError:
    return ConvergenceError(
        "the sketched solve did not converge, as A is singular to working precision or its two "
        "products do not belong to one matrix; raise rtol or the ridge, or pass a dense A"
    )


def _correction(T: Tall, P: Preconditioner, c: Array, goal: Array) -> tuple[Array, Array]:
    """Return N y, where N'(T'T + ridge) N y = c up to `goal` in each column; and T N y."""
    xp, unit = backend_of(c).xp, unit_scale(c, -2)
    c, limit = c * unit, (goal * unit[0, :]) ** 2
    direction, energy = c, real_inner(c, c, -2)
    dz: Any = 0.0
    image: Any = 0.0
    for _ in range(_MOST_ITERATIONS):
        moving = ~(energy <= limit)
        if not bool(xp.any(moving)):
            return dz / unit, image / unit
        v = matmul(P.N, direction)
        minus_Tv, pull = T.residual(None, v)
        product = adjoint_times(P.N, P.ridge * v - pull)
        step = xp.where(moving, energy / real_inner(direction, product, -2), zeros_like(goal))
        dz, image, c = dz + step * v, image - step * minus_Tv, c - step * product
        previous, energy = energy, real_inner(c, c, -2)
        direction = c + xp.where(moving, energy / previous, zeros_like(goal)) * direction
    raise _failure()


def refine(T: Tall, P: Preconditioner, L: Any = None, s: Any = None) -> tuple[Array, Array]:
    """Return z = (T'T + ridge)^+ (T'L + s) and r = L - T z, for L or s of moderate scale."""
    backend, nrhs = backend_of(P.N), (s if L is None else L).shape[-1]
    xp, eps, condition = backend.xp, backend.eps(P.N.dtype), norm(P.norms * P.N)
    if not bool(eps * condition < _MOST_ROUNDING):
        raise _failure()
    z = backend.full((T.columns, nrhs), 0, P.N)
    if L is None:
        r, pull = backend.full((T.rows, nrhs), 0, P.N), s
    else:
        z = z if P.start is None else P.start
        r, pull = T.residual(L, z)
    for done in range(_MOST_ROUNDS):
        c = adjoint_times(P.N, pull - P.ridge * z)
        size, misfit = norm(P.norms * z, -2), norm(r, -2)
        # The first round can reach only the forward error of QR, and later ones its backward error.
        if L is None:
            goal = eps * (misfit if done else condition * norm(c, -2))
        else:
            goal = eps * (size + misfit * (1 if done else 1 + condition) / 32)
        dz, image = _correction(T, P, c, goal)
        z = z + dz
        if L is None:  # T z would cancel where z is large.
            r = r - image
            pull = s + T.adjoint_times(r)
        else:
            r, pull = T.residual(L, z)
        # Rounding errors are in proportion to the step, so it must not have outweighed the result.
        if done and bool(xp.all(norm(P.norms * dz, -2) <= 2 * norm(P.norms * z, -2) + misfit)):
            return z, r
    raise _failure()
