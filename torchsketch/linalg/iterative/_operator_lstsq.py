"""Least squares on a sparse or matrix-free A."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from torchsketch._core import (
    Array,
    Arrays,
    Filter,
    Stream,
    norm,
    real_inner,
    roots_of,
    times_weights,
    weigh_rows,
)
from torchsketch.backends import Operand
from torchsketch.linalg.iterative._implicit import refuse_derivative, tall_change, wide_change
from torchsketch.linalg.iterative._preconditioner import NotFinite
from torchsketch.linalg.iterative._sketched import SketchedSolver
from torchsketch.linalg.iterative._tall import Tall


def _inverse_column_norms(A: Operand, roots: Array | None) -> Array:
    T, xp = Tall(A, roots), A.backend.xp
    if T.flipped:
        parts = xp.stack([norm(T.times(block), -1) for block in T.blocks()], axis=-1)
        norms = norm(parts, -1)
    else:
        norms = xp.concat([norm(T.times(block), -2) for block in T.blocks()])
    return 1 / xp.where(norms == 0, xp.ones_like(norms), norms)


def lstsq_by_sketching_operator(
    A: Operand, B: Array, weights: Array | None, options: Filter, equilibrate: bool, stream: Stream
) -> tuple[Array, Array, int]:
    """Return the solution for a finite B (m, k), the residuals and the rank."""
    backend, roots, scales = A.backend, roots_of(weights), None
    ridge: Any = 0.0 if options.ridge is None else options.ridge
    if equilibrate and not bool(ridge > 0):
        scales = _inverse_column_norms(A, roots)
    elif equilibrate and options.has_cutoff():
        raise ValueError("equilibrate with both a ridge and a cutoff needs a dense A")

    def constant(x: Any) -> Any:
        return x if x is None else backend.constant(x)

    T, WB = Tall(A.constant(), constant(roots), constant(scales)), weigh_rows(B, roots)
    given = constant(WB)
    try:
        solver = SketchedSolver(
            T, options.map(constant), stream, None if T.flipped else given, may_cut=True
        )
    except NotFinite:
        x = A.adjoint_times(B) * math.nan
        return x, real_inner(x, x, -2), -1
    (x, r, y), plain = solver.solve(given), Tall(A, None, scales)
    inputs = [A.times(x[:, :1]), B, weights, options.ridge]
    if not any(backend.is_differentiated(v) for v in inputs if v is not None):
        return times_weights(x, scales), real_inner(r, r, -2), solver.rank
    if y is None:
        x = x + tall_change(solver, plain, x, B, weights, ridge)
    else:
        pull = None
        if weights is not None and bool(ridge > 0):
            # The roots hide the derivative in a weight of zero, (M'WM + ridge)^-1 M' dW r.
            misfit = times_weights(B - plain.adjoint_times(x), weights * (weights == 0))
            pull = plain.times(misfit) / constant(ridge)
        x = x + wide_change(solver, Tall(A, roots, scales), x, y, WB, ridge, pull)
    x = times_weights(x, scales)
    r = B - A.times(x)
    return x, real_inner(times_weights(r, weights), r, -2), solver.rank


def lstsq_of_operator(
    A: Operand,
    B: Array,
    weights: Array | None,
    solve: Callable[[Array], tuple[Array, Array, int] | None],
) -> Arrays | None:
    """Return the solution, the residuals and the rank; or None if `solve` declines.

    A batch of B becomes the finite columns of one system, which `solve` takes.
    """
    backend, xp, (m, n) = A.backend, A.backend.xp, A.shape
    if not backend.is_concrete(B):
        refuse_derivative()
    *batch, _, k = B.shape
    finite = xp.isfinite(B)
    sound = finite if weights is None else finite | (weights == 0)[:, None]
    B = xp.reshape(xp.moveaxis(xp.where(finite, B, xp.zeros_like(B)), -2, 0), (m, -1))
    with backend.quietly():
        fit = solve(B)
    if fit is None:
        return None
    x, residuals, rank = fit
    ranks = backend.full(batch, rank, B, xp.int64)
    ranks = xp.where(xp.all(sound, axis=(-2, -1)), ranks, -xp.ones_like(ranks))
    nan, one = (backend.full(ranks.shape, x, residuals) for x in (math.nan, 1))
    flags = xp.where(ranks < 0, nan, one)[..., None]
    x = xp.moveaxis(xp.reshape(x, (n, *batch, k)), 0, -2) * flags[..., None]
    return x, xp.reshape(residuals, (*batch, k)) * flags, ranks
