"""The sketch method of least squares: one system, and batches of dense ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torchsketch._core import (
    Array,
    Arrays,
    ConvergenceError,
    Filter,
    Stream,
    matmul,
    namespace,
    real_inner,
    roots_of,
    unit_scale,
    unweighted,
    weigh_rows,
)
from torchsketch.backends import operand_of
from torchsketch.linalg.iterative._preconditioner import NotFinite, TruncatesSignal, precondition
from torchsketch.linalg.iterative._refinement import refine
from torchsketch.linalg.iterative._tall import Tall
from torchsketch.linalg.solvers import (
    HEAVY_IN_DERIVATIVES,
    each_item,
    has_heavy_rows,
    lstsq_layouts,
    unweigh_rows,
)

#: A dense item that meets any of these is declined.
UNSUITABLE: tuple[type[Exception], ...] = ConvergenceError, NotFinite, TruncatesSignal


class SketchedSolver:
    """Solves with T'T + ridge, whose inverse under the cutoff is S.

    If the first system is known to be T x = L, the sketch also gives a start for that one.
    """

    def __init__(
        self,
        T: Tall,
        options: Filter,
        stream: Stream,
        L: Array | None = None,
        *,
        may_cut: bool = False,
    ) -> None:
        self.T, self._first = T, L
        scaled = None if L is None else L * unit_scale(L, -2)
        self.P = precondition(T, options, stream, scaled, may_cut=may_cut)
        self.is_deficient = self.P.kept is not None and not self.P.is_damped
        self.rank = int(self.P.N.shape[-1]) if self.is_deficient else T.columns

    def fit(self, L: Array) -> tuple[Array, Array]:
        """Return x = S T'L and r = L - T x."""
        unit, P = unit_scale(L, -2), self.P if L is self._first else self.P._replace(start=None)
        x, r = refine(self.T, P, L * unit)
        return x / unit, r / unit

    def dual(self, s: Array) -> tuple[Array, Array]:
        """Return z = S s and p = T z."""
        # S squares the scale of T. With s on that scale, neither it nor S s leaves the range.
        unit, scale = unit_scale(s, -2), unit_scale(self.P.norms)
        z, r = refine(self.T, self.P, s=s * unit / scale)
        z, p = z * scale / unit, -r * scale / unit
        return z + self.P.dropped_part(s) / self.P.ridge if self.P.is_damped else z, p

    def solve(self, B: Array) -> tuple[Array, Array, Array | None]:
        """Return the solution and the residual of M x = B; and if M is wide, the y of x = M'y."""
        if not self.T.flipped:
            return *self.fit(B), None
        y, x = self.dual(B)
        return x, B - self.T.adjoint_times(x), y


def _require_finite(*arrays: Array) -> None:
    if not all(bool(namespace(x).all(namespace(x).isfinite(x))) for x in arrays):
        raise NotFinite


def _lstsq_item(
    stream: Stream, options: Filter, A: Array, B: Array, weights: Array | None
) -> Arrays:
    scale: Any = 1.0
    if weights is not None:
        A, B, options, scale = unweighted(A, B, weights, options)
    _require_finite(B)
    T = Tall(operand_of(A))
    solver = SketchedSolver(T, options, stream, None if T.flipped else B)
    x, r, _ = solver.solve(B)
    return x, real_inner(r, r, -2) / scale / scale, solver.rank


def _solves_item(
    stream: Stream, options: Filter, T: Array, L: Array, weights: Array | None, s: Array
) -> Arrays:
    roots = roots_of(weights)
    weighted_T, weighted_L = weigh_rows(T, roots), weigh_rows(L, roots)
    _require_finite(weighted_L, s)
    if bool(has_heavy_rows(weighted_T, options.completed(T).ridge, HEAVY_IN_DERIVATIVES)):
        raise ConvergenceError("the iteration is not accurate row by row")
    solver = SketchedSolver(Tall(operand_of(weighted_T)), options, stream, weighted_L)
    (x, r), (z, p) = solver.fit(weighted_L), solver.dual(s)
    r, p = (
        unweigh_rows(r, roots, lambda: L - matmul(T, x)),
        unweigh_rows(p, roots, lambda: matmul(T, z)),
    )
    return x, r, z, p, solver.rank


def _unless_unsuitable(
    solve: Callable[..., Arrays], stream: Stream
) -> Callable[..., Arrays | None]:
    def attempt(*arguments: Any) -> Arrays | None:
        try:
            return solve(stream, *arguments)
        except UNSUITABLE:
            return None

    return attempt


def lstsq_by_sketch(
    A: Array, B: Array, weights: Array | None, options: Filter, stream: Stream
) -> Arrays:
    """Return the solution, the squared residual norms and the rank, an item at a time."""
    solve = _unless_unsuitable(_lstsq_item, stream)
    return each_item(solve, options, (A, B, weights), lstsq_layouts(A, B))


def solves_by_sketch(
    T: Array, L: Array, weights: Array | None, s: Array, options: Filter, stream: Stream
) -> Arrays:
    """Return what `solves_by` does, by iterating on one item at a time."""
    layouts = [(tuple(x.shape[-2:]), T.dtype) for x in (s, L, s, L)]
    return each_item(_unless_unsuitable(_solves_item, stream), options, (T, L, weights, s), layouts)
