"""Greedy choice of rows: each time, the one with the largest residual less its penalty."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchsketch._core._dispatch import backend_of
from torchsketch._core._matrices import (
    adjoint,
    finite_constant,
    matmul,
    namespace,
    squared_magnitude,
    unit_scale,
)
from torchsketch._core._types import Array, HostArray

# With many more rows than this, only this many leaders are updated at each step.
_LEADERS = 2048
# LAPACK takes one matrix at a time and cannot stop early, but each of its steps is this many times
# as fast as ours. So it is better from this many entries on, unless few of its steps are wanted.
_LAPACK_LEAD, _LEAST_LAPACK_ENTRIES = 16, 1024


def row_squares(B: Array) -> Array:
    backend = backend_of(B)
    if backend.is_complex(B):
        return backend.xp.sum(squared_magnitude(B), axis=-1)
    return backend.xp.linalg.vector_norm(B, axis=-1) ** 2


def take_row(B: Array, index: Array) -> Array:
    """Row `index` (...) of each item, with its axis kept."""
    xp = namespace(B)
    places = xp.broadcast_to(index[..., None, None], (*B.shape[:-2], 1, B.shape[-1]))
    return xp.take_along_axis(B, places, axis=-2)


def _direction(row: Array) -> Array:
    xp, length = namespace(row), namespace(row).sqrt(row_squares(row))[..., None]
    return row / xp.where(length == 0, xp.ones_like(length), length)


def deflate(B: Array, directions: Array) -> Array:
    """Return the rows of B, less their parts along orthonormal rows."""
    return B - matmul(B, adjoint(directions), directions)


def eliminate_orthogonally(B: Array, index: Array) -> Array:
    return deflate(B, _direction(take_row(B, index)))


def _among_leaders(B: Array, count: int, penalty: Array, floor: float) -> list[int]:
    """Return the pivots of one tall matrix, with a pass over all its rows only now and then.

    Residuals never grow. So while the best of the leaders beats what the others last scored, it is
    the best of all. This gives the same pivots as updating every row at every step.
    """
    backend = backend_of(B)
    xp, chosen = backend.xp, list[int]()
    places = xp.arange(B.shape[0], device=backend.device(B))
    squares, directions = row_squares(B), B[:0, :]
    # Subtracting squares cancels, so the bounds carry an allowance until B itself is updated.
    allowance = 8 * B.shape[1] * backend.eps(B.dtype) * squares
    while len(chosen) < count:
        bounds = xp.sqrt(xp.abs(squares) + allowance) - penalty
        order = xp.argsort(-bounds, stable=False)
        leaders, bar = xp.sort(order[:_LEADERS]), float(bounds[order[_LEADERS]])
        residual = deflate(deflate(xp.take(B, leaders, axis=0), directions), directions)
        handicap, new_directions = xp.take(penalty, leaders), list[Array]()
        while len(chosen) < count:
            lengths = xp.sqrt(row_squares(residual))
            best = int(xp.argmax(lengths - handicap))
            if float(lengths[best] - handicap[best]) < bar and (
                new_directions or directions.shape[0]
            ):
                break
            if float(lengths[best]) <= floor or math.isinf(float(handicap[best])):
                return chosen
            chosen.append(int(leaders[best]))
            new_directions.append(_direction(residual[best : best + 1, :]))
            residual = deflate(residual, new_directions[-1])
            handicap = xp.where(leaders == chosen[-1], xp.full_like(handicap, math.inf), handicap)
            penalty = xp.where(places == chosen[-1], xp.full_like(penalty[:1], math.inf), penalty)
        if new_directions:
            fresh = xp.concat(new_directions, axis=0)
            directions = xp.concat([directions, fresh], axis=0)
            squares = squares - row_squares(matmul(B, adjoint(fresh)))
        else:
            B, directions = deflate(deflate(B, directions), directions), B[:0, :]
            squares = row_squares(B)
            allowance = 8 * B.shape[1] * backend.eps(B.dtype) * squares
    return chosen


def early_pivots(B: Array, count: int, penalty: Array, floor: float) -> list[int]:
    """Up to `count` pivots with residuals above `floor`, if there is a short cut to them."""
    backend = backend_of(B)
    if B.ndim > 2 or not count or not backend.is_concrete(B):
        return []
    if B.shape[0] >= 4 * _LEADERS:
        return _among_leaders(B, count, penalty, floor)
    if not lapack_pays(adjoint(B), count):
        return []
    # LAPACK knows no penalties, but rows with an infinite one can be left out.
    penalties = backend.to_host(penalty)
    (free,) = np.nonzero(penalties < math.inf)
    if not len(free) or np.ptp(penalties[free]):
        return []
    rows = backend.to_host(B)
    _, R, pivots = pivoted_by_lapack((rows if len(free) == len(rows) else rows[free]).T)
    above = np.logical_and.accumulate(np.abs(np.diagonal(R)[:count]) > floor)
    return [int(x) for x in free[pivots[: np.sum(above)]]]


def lapack_pays(A: Array, count: int) -> bool:
    """Return whether LAPACK's pivoted QR is the fastest way to `count` pivot columns of A."""
    backend, (m, n) = backend_of(A), A.shape[-2:]
    if not backend.is_readable(A) or backend.place(A) != "cpu" or 0 in A.shape:
        return False
    is_worth_a_call = A.ndim == 2 or m * n >= _LEAST_LAPACK_ENTRIES
    has_short_cut = A.ndim == 2 and n >= 4 * _LEADERS
    return is_worth_a_call and _LAPACK_LEAD * count >= min(m, n) and not has_short_cut


def pivoted_by_lapack(A: Array, *, wants_q: bool = False) -> tuple[Any, HostArray, HostArray]:
    """Q or None, R and the pivots of a finite A, on the host."""
    import scipy.linalg

    host, mode = backend_of(A).to_host(A), "economic" if wants_q else "raw"
    items = [
        scipy.linalg.qr(host[i], mode=mode, pivoting=True, check_finite=False)
        for i in np.ndindex(host.shape[:-2])
    ]

    def stacked(place: int) -> HostArray:
        first = items[0][place]
        return (
            first
            if host.ndim == 2
            else np.stack([x[place] for x in items]).reshape(host.shape[:-2] + first.shape)
        )

    return stacked(0) if wants_q else None, stacked(1), stacked(2).astype(np.int64)


def pivot_rows(B: Array, count: int) -> Array:
    """The indices (..., count) that column-pivoted QR takes from B', for a whole batch at once."""
    backend, B = backend_of(B), finite_constant(B)
    xp, B = backend.xp, B * unit_scale(B)
    if count <= B.shape[-1] and lapack_pays(adjoint(B), count):
        return backend.from_host(pivoted_by_lapack(adjoint(B))[2][..., :count], B)
    places = xp.arange(B.shape[-2], device=backend.device(B))
    penalty = backend.full(B.shape[:-1], 0, B, backend.real_dtype(B.dtype))
    early = early_pivots(B, count, penalty, -1.0)
    if len(early) == count:
        return xp.broadcast_to(backend.from_host(early, B, xp.int64), (*B.shape[:-2], count))
    chosen = []
    for _ in range(count):
        chosen.append(xp.argmax(row_squares(B) - penalty, axis=-1))
        penalty = xp.where(
            places == chosen[-1][..., None], xp.full_like(penalty, math.inf), penalty
        )
        B = eliminate_orthogonally(B, chosen[-1])
    return xp.stack(chosen, axis=-1)
