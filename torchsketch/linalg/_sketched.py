"""The sketch method of least squares: one system, and batches of dense ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsketch.backends import Array, _residual, backend_of, operand_of, unit_scale
from torchsketch.backends._philox import Stream
from torchsketch.linalg import _solve
from torchsketch.linalg._cutoff import Filter
from torchsketch.linalg._gram import real_inner
from torchsketch.linalg._portable import weighted
from torchsketch.linalg._preconditioner import (
    ConvergenceError,
    NotFinite,
    RealCut,
    least_rows,
    precondition,
)
from torchsketch.linalg._refinement import refine
from torchsketch.linalg._tall import Tall

#: The direct method takes over from any of these.
UNSUITABLE = ConvergenceError, NotFinite, RealCut


def can_shrink(shape: Sequence[int]) -> bool:
    short, long = sorted(shape[-2:])
    return short > 0 and long >= 2 * least_rows(short)


def pays(A: Array, sides: int) -> bool:
    """Whether sketching measures faster than QR. docs/performance.md has the crossover."""
    m, n = A.shape[-2:]
    is_large = n >= 192 * (sides + 1) and m >= 16 * n and m * n >= 6e6 * (sides + 1)
    return bool(is_large) and _residual.serves(A, sides)


class Solver:
    """Applies S = (T'T + ridge)^+. Given the right-hand side B of M x = B, it solves that too."""

    def __init__(
        self, T: Tall, options: Filter, stream: Stream, B: Array = None, *, may_cut: bool = False
    ) -> None:
        self.T, unit = T, None if B is None else unit_scale(B, -2)
        L = None if B is None or T.flipped else B * unit
        self.P = precondition(T, options, stream, L, may_cut=may_cut)
        self.rank = int(self.P.N.shape[-1])
        if L is not None:
            self.x, self.r = (x / unit for x in refine(T, self.P, L))
        elif B is not None:
            self.dual, self.x = self.gram(B)
            self.r = B - T.adjoint_times(self.x)

    def gram(self, s: Array) -> tuple[Array, Array]:
        """S s and T S s."""
        # S squares the scale of T. With s on that scale, neither it nor S s leaves the range.
        unit, scale = unit_scale(s, -2), unit_scale(self.P.norms)
        z, r = refine(self.T, self.P, s=s * unit / scale)
        return z * scale / unit, -r * scale / unit


def _solve_item(A: Array, B: Array, weights: Array, options: Filter, stream: Stream) -> Any:
    backend = backend_of(A)
    xp, WA, WB, scaled, unit = backend.xp, A, B, options, 1.0
    if weights is not None:
        WA, WB, scaled, scale = weighted(A, B, xp.sqrt(weights), options)
        unit = 1 / scale
    try:
        if bool(xp.all(xp.isfinite(WB))):
            solver = Solver(Tall(operand_of(WA)), scaled, stream, WB)
            residuals = real_inner(solver.r, solver.r, -2) * unit * unit
            return solver.x, residuals, backend.full((), solver.rank, A, xp.int64)
    except UNSUITABLE:
        pass
    return _solve.solve(A, B, weights, options)


def items(*arrays: Array) -> list[list[Array]]:
    """The arrays or Nones of each item of the first one's batch, without derivatives."""
    constant = backend_of(arrays[0]).constant
    return [
        [x if x is None else constant(x)[(*index, ...)] for x in arrays]
        for index in np.ndindex(*arrays[0].shape[:-2])
    ]


def stacked(parts: Sequence[Array], batch: Sequence[int]) -> Array:
    xp, shape = backend_of(parts[0]).xp, (*batch, *parts[0].shape)
    return xp.reshape(parts[0] if math.prod(batch) == 1 else xp.stack(parts), shape)


def solve(A: Array, B: Array, weights: Array, options: Filter, stream: Stream) -> Sequence[Array]:
    """As `_solve.solve`, an item at a time."""
    with backend_of(A).quietly():
        found = [
            _solve_item(x[0], x[1], x[2], Filter(*x[3:]), stream)
            for x in items(A, B, weights, *options)
        ]
    return [stacked(parts, A.shape[:-2]) for parts in zip(*found, strict=True)]
