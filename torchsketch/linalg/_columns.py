"""The two routes that move right-hand sides between the batch and the columns of B.

Each takes the function that solves the problem which results.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from torchsketch._core import (
    Array,
    Arrays,
    Mask,
    backend_of,
    namespace,
    roots_of,
    weigh_rows,
)
from torchsketch.linalg._work import Work

Solve: TypeAlias = Callable[[Work], Arrays]


def _finite_items(work: Work) -> Mask:
    xp, B = namespace(work.A), weigh_rows(work.B, roots_of(work.weights))
    finite = xp.all(xp.isfinite(B), axis=(-2, -1))
    return finite if work.short is None else finite & xp.all(xp.isfinite(work.short), axis=(-2, -1))


def _solve_folded(solve: Solve, work: Work) -> Arrays:
    sharing = work.sharing()
    B, short = (x if x is None else sharing.folded(x) for x in (work.B, work.short))
    once = work._replace(B=None, short=None).map(sharing.once)
    *outputs, rank = solve(once._replace(B=B, short=short))
    if work.task == "solves":
        return *map(sharing.unfolded, outputs), sharing.repeated(rank)
    X, residuals = (sharing.unfolded(x) for x in (outputs[0], outputs[1][..., None, :]))
    # As from any other route, the results are plain arrays that the caller may reshape or change.
    xp, residuals = namespace(X), residuals[..., 0, :]
    X, residuals = (xp.reshape(xp.reshape(x, (-1,)), x.shape) for x in (X, residuals))
    return X, residuals, sharing.repeated(rank) + 0


def by_sharing(solve: Solve, work: Work) -> Arrays:
    """Sides that are not finite would fail all items with their matrix, so they are left out."""
    backend = backend_of(work.A)
    xp = backend.xp
    if backend.is_readable(work.A):
        outputs = _solve_folded(solve, work)
        if not bool(xp.any(outputs[-1] < 0)):
            return outputs
    finite = _finite_items(work)

    def or_else(x: Any, value: float) -> Any:
        mask = finite[(..., *[None] * (x.ndim - finite.ndim))]
        return xp.where(mask, x, backend.full((), value, x))

    B, short = (x if x is None else or_else(x, 0) for x in (work.B, work.short))
    *outputs, rank = _solve_folded(solve, work._replace(B=B, short=short))
    return *(or_else(x, math.nan) for x in outputs), or_else(rank, -1)


def by_splitting(solve_unshared: Solve, work: Work, most_columns: int) -> Arrays:
    """Least squares on blocks of equal width, and then on the columns that are left over."""
    backend, (*batch, _, n), nrhs = backend_of(work.A), work.A.shape, work.B.shape[-1]
    xp, place = backend.xp, len(batch)
    X: Any = backend.empty((*batch, n, nrhs), work.A)
    residuals: Any = backend.empty((*batch, nrhs), work.A, backend.real_dtype(work.A.dtype))

    def solve_blocks(first: int, count: int, width: int) -> Array:
        columns = (..., slice(first, first + count * width))

        def blocks(x: Any) -> Any:
            """A view, with the blocks as the last batch axis."""
            return xp.moveaxis(xp.reshape(x[columns], (*x.shape[:-1], count, width)), -2, place)

        def repeated(x: Any) -> Any:
            return backend.broadcast_to(
                xp.expand_dims(x, axis=place), (*batch, count, *x.shape[place:])
            )

        found = solve_unshared(work._replace(B=None).map(repeated)._replace(B=blocks(work.B)))
        blocks(X)[...], blocks(residuals)[...] = found[:2]
        return xp.min(found[2], axis=-1)

    count = -(-nrhs // most_columns)
    width = nrhs // count
    count, left_over = divmod(nrhs, width)
    rank = solve_blocks(0, count, width)
    if left_over:
        rank = xp.minimum(rank, solve_blocks(nrhs - left_over, 1, left_over))
    if bool(xp.any(failed := rank < 0)):
        X[failed] = residuals[failed] = math.nan
    return X, residuals, rank
