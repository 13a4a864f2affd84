"""Large square systems by the library's LU. kernels/inverse/ makes the same checks.

Elimination is not always stable, so probes measure what a solve leaves of the error. If that share
is small, the factors bound the least singular value, and corrections from the residual converge.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from torchsketch._core import (
    Array,
    Arrays,
    Cutoff,
    Filter,
    adjoint,
    backend_of,
    identity,
    matmul,
    namespace,
    norm,
    unit_scale,
    zeros_like,
)
from torchsketch.linalg.solvers._badly_scaled import HEAVY
from torchsketch.linalg.solvers._condition import (
    PROBE_MARGIN,
    NormBound,
    clears_cutoff,
    moderate_norm,
    probes_for,
    times,
)
from torchsketch.linalg.solvers._each_item import each_item, lstsq_layouts

_MOST_SHARE = 0.25
# An inverse X is accurate if I - X A stretches a typical vector by at most this many eps * cond.
_MOST_EPS, _CONDITION_STEPS = 6, 4
# Newton's step mends I - X A, but leaves eps * cond^2 in I - A X. Up to here that is hidden.
_MOST_NEWTON_CONDITION = 256
# Nothing is scaled. Norms within this factor of 1 leave room for squares, even in single precision.
_MODERATE = 2.0**28


class _Square:
    """One matrix, with bounds on its norm and on that of its inverse."""

    def __init__(self, A: Array, options: Filter) -> None:
        backend, self.A, self.cutoff = backend_of(A), A, options.completed(A)
        xp, rows = backend.xp, moderate_norm(A, -1)
        self.eps, self.probes, self.norm = (
            backend.eps(A.dtype),
            probes_for(A),
            xp.linalg.vector_norm(rows),
        )
        # Partial pivoting does not protect rows that are far lighter than the others.
        is_even = xp.max(rows) < HEAVY * xp.min(rows)
        self.suits = 1 / _MODERATE < float(self.norm) < _MODERATE and bool(
            is_even & self.cutoff.is_valid()
        )

    def admits(self, divide: Callable[[Array, bool], Array]) -> bool:
        """Return whether `divide` solves the probes stably, and set `misfits` and `share`."""
        xp, A = namespace(self.A), self.A
        self.misfits = moderate_norm(self.probes - divide(matmul(A, self.probes), False), -2)
        self.share = PROBE_MARGIN * float(xp.max(self.misfits))
        if not self.share < _MOST_SHARE:
            return False
        self.direct = NormBound(partial(times, A), self.probes)
        self.inverse = NormBound(divide, self.probes)
        wary = Cutoff(*(x / (1 - self.share) for x in self.cutoff))
        return bool(clears_cutoff(self.direct, self.inverse, self.norm, wary, self.norm > 0))

    def condition(self) -> float:
        """Return a lower bound, which each call sharpens."""
        self.direct.step()
        self.inverse.step()
        return float(self.direct.growth * self.inverse.growth)


def _lstsq_item(options: Filter, A: Array, B: Array) -> Arrays | None:
    backend, square, unit = backend_of(A), _Square(A, options), unit_scale(B, -2)
    if not square.suits or bool(backend.xp.any(backend.xp.isnan(unit))):
        return None
    divide, B = backend.lu(A), B * unit
    if not square.admits(divide):
        return None
    X, left = divide(B, False), 1.0
    while (left := left * max(square.share, 2 * square.eps)) > square.eps:
        X = X + divide(B - matmul(A, X), False)
    # The system is consistent.
    return X / unit, zeros_like(unit[0, :]), A.shape[-1]


def _pinv_item(options: Filter, A: Array) -> Arrays | None:
    square, size = _Square(A, options), A.shape[-1]
    if not square.suits:
        return None
    # Solved for by rows, X has a small I - X A, on which the error of X @ b depends.
    eye = identity(size, A)
    X = adjoint(backend_of(A).lu(A)(eye, True))
    if not square.admits(partial(times, X)):
        return None
    stretch = float(norm(square.misfits, -1) / norm(square.probes))
    for _ in range(_CONDITION_STEPS):
        condition = max(square.condition(), 1)
        if stretch <= _MOST_EPS * square.eps * condition:
            return X, size
    if condition > _MOST_NEWTON_CONDITION or math.sqrt(size) * stretch**2 > square.eps:
        return None
    return X + matmul(eye - matmul(X, A), X), size


def lstsq_by_lu(A: Array, B: Array, options: Filter) -> Arrays:
    """Return the solution, the squared residual norms and the rank. There must be no ridge."""
    return each_item(_lstsq_item, options, (A, B), lstsq_layouts(A, B))


def pinv_by_lu(A: Array, options: Filter) -> Arrays:
    return each_item(_pinv_item, options, (A,), [(tuple(A.shape[-2:]), A.dtype)])
