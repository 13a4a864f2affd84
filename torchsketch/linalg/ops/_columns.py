"""The two routes that move right-hand sides between the batch and the columns of B."""

from __future__ import annotations

import math
from itertools import compress
from typing import Any

from torchsketch._core import Array, Arrays, Call, roots_of, weigh_rows
from torchsketch.linalg._operation import Operation
from torchsketch.linalg._plan import evaluate
from torchsketch.linalg._routes import block_width
from torchsketch.linalg.solvers import Sharing


def _solve_folded(operation: Operation, call: Call) -> Arrays:
    """Return the results, with the items that have one matrix solved as one system."""
    pairs = list(zip(operation.operands, call.operands, strict=True))
    sharing = Sharing(call.operands[0], [x for parameter, x in pairs if parameter.kind == "option"])
    operands = [
        sharing.folded(x) if "k" in parameter.axes else sharing.once(x) for parameter, x in pairs
    ]
    *outputs, rank = evaluate(operation, operands, call.settings)
    unfolded = [
        sharing.unfolded(x)
        if x.ndim == rank.ndim + 2
        else sharing.unfolded(x[..., None, :])[..., 0, :]
        for x in outputs
    ]
    if operation.number is not None:  # A user may reshape or change these, as from any other route.
        xp = call.backend.xp
        unfolded = [xp.reshape(xp.reshape(x, (-1,)), x.shape) for x in unfolded]
    return *unfolded, sharing.repeated(rank) + 0


def by_sharing(operation: Operation, call: Call) -> Arrays:
    """Take the route SHARED, for operands that start with A, B and the weights.

    A side that is not finite would fail all items with its matrix, so it is left out.
    """
    backend, (A, B, weights, *rest) = call.backend, call.operands
    xp = backend.xp
    if backend.is_readable(A):
        outputs = _solve_folded(operation, call)
        if not bool(xp.any(outputs[-1] < 0)):
            return outputs
    are_rhs = ["k" in x.axes for x in operation.operands]
    rhs = [weigh_rows(B, roots_of(weights)), *compress(rest, are_rhs[3:])]
    is_finite = xp.all(xp.isfinite(xp.concat(rhs, axis=-2)), axis=(-2, -1))

    def or_else(x: Any, value: float) -> Any:
        mask = is_finite[(..., *[None] * (x.ndim - is_finite.ndim))]
        return xp.where(mask, x, backend.full((), value, x))

    operands = [
        or_else(x, 0) if is_rhs else x for x, is_rhs in zip(call.operands, are_rhs, strict=True)
    ]
    *outputs, rank = _solve_folded(operation, call._replace(operands=operands))
    return *(or_else(x, math.nan) for x in outputs), or_else(rank, -1)


def by_splitting(operation: Operation, call: Call) -> Arrays:
    """Take the route SPLIT: blocks of equal width, and then the columns that are left over."""
    A, B, *options = call.operands
    backend, (*batch, _, n), nrhs = call.backend, A.shape, B.shape[-1]
    xp, place = backend.xp, len(batch)
    X: Any = backend.empty((*batch, n, nrhs), A)
    residuals: Any = backend.empty((*batch, nrhs), A, backend.real_dtype(A.dtype))

    def solve_blocks(first: int, count: int, width: int) -> Array:
        columns = (..., slice(first, first + count * width))

        def blocks(x: Any) -> Any:
            """Return a view, with the blocks as the last batch axis."""
            return xp.moveaxis(xp.reshape(x[columns], (*x.shape[:-1], count, width)), -2, place)

        def repeated(x: Any) -> Any:
            return backend.broadcast_to(
                xp.expand_dims(x, axis=place), (*batch, count, *x.shape[place:])
            )

        operands = repeated(A), blocks(B), *(x if x is None else repeated(x) for x in options)
        blocks(X)[...], blocks(residuals)[...], ranks = evaluate(
            operation, operands, call.settings, "unshared"
        )
        return xp.min(ranks, axis=-1)

    count = -(-nrhs // block_width(min(A.shape[-2:])))
    width = nrhs // count
    count, left_over = divmod(nrhs, width)
    rank = solve_blocks(0, count, width)
    if left_over:
        rank = xp.minimum(rank, solve_blocks(nrhs - left_over, 1, left_over))
    if bool(xp.any(failed := rank < 0)):
        X[failed] = residuals[failed] = math.nan
    return X, residuals, rank
