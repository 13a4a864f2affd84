"""The inverse F of a triangle, less the singular values that a cutoff drops.

The SVD always serves. A large triangle mostly has a cheaper way: it may lose only rounding noise,
which further QR steps expose, or only a few values, which inverse iteration finds.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from torchsketch._core import (
    Array,
    Cutoff,
    Items,
    Mask,
    adjoint,
    adjoint_times,
    backend_of,
    count_of,
    identity,
    matmul,
    outside_of,
)
from torchsketch.linalg.solvers._condition import (
    invertible,
    keeps_everything,
    norm_brackets,
    probes_for,
    times,
)

# Below these sizes the SVD is faster than the steps that might avoid it.
_LEAST_TO_REDUCE, _LEAST_TO_DEFLATE = 96, 224
_BLOCK, _MOST_STEPS = 24, 10


class Inverse(NamedTuple):
    #: F B, or with its second argument F'B.
    apply: Callable[[Array, bool], Array]
    rank: Array


def _by_svd(R: Array, cutoff: Cutoff) -> Inverse:
    xp, (U, sigma, Vh) = backend_of(R).xp, backend_of(R).svd(R)
    kept = cutoff.keeps(sigma)
    gains = (1 / xp.where(kept, sigma, xp.full_like(sigma, math.inf)))[..., None]

    def apply(B: Array, transposed: bool) -> Array:
        left, right = (U, adjoint(Vh)) if transposed else (adjoint(Vh), U)
        return matmul(left, gains * adjoint_times(right, B))

    return Inverse(apply, count_of(kept))


def _deflated(R: Array, U: Array, V: Array) -> Inverse:
    """Return the inverse of R without the singular vectors U and V."""
    backend = backend_of(R)

    def apply(B: Array, transposed: bool) -> Array:
        first, last = (V, U) if transposed else (U, V)
        return outside_of(last, backend.solve_upper(R, outside_of(first, B), adjoint=transposed))

    return Inverse(apply, backend.full((), R.shape[-1] - U.shape[-1], R, backend.xp.int64))


def _by_deflation(R: Array, cutoff: Cutoff) -> Inverse | None:
    """Return the inverse without a few small values, or None if it fails a check on probes."""
    backend, brackets = backend_of(R), norm_brackets(R)
    xp, length, (lower, upper) = backend.xp, backend.xp.linalg.vector_norm, next(brackets)
    rounding, diagonal = backend.eps(R.dtype) * lower, xp.linalg.diagonal(R)
    if bool(xp.any(xp.abs(diagonal) < rounding)):
        R = R + identity(R.shape[-1], R) * xp.where(xp.abs(diagonal) < rounding, 2 * rounding, 0)
    U = probes = probes_for(R, _BLOCK)
    for step in range(_MOST_STEPS):
        V = backend.qr(backend.solve_upper(R, U))[0]
        U = backend.qr(backend.solve_upper(R, V, adjoint=True))[0]
        if not bool(xp.all(xp.isfinite(U))):
            return None
        if step < 2:
            continue
        RV, RU = times(R, V), times(R, U, True)
        (_, sigma, right), (_, _, left) = backend.svd(RV), backend.svd(RU)
        while bool(xp.any((sigma > cutoff.level(lower)) & (sigma <= cutoff.level(upper)))):
            if (closer := next(brackets, None)) is None:
                return None
            lower, upper = closer
        kept = int(xp.count_nonzero(sigma > cutoff.level(lower)))
        # Only well inside the block have the values converged, with none missed.
        if kept < _BLOCK // 2 or not bool(sigma[0] > 4 * cutoff.level(upper)):
            return None
        right, left = adjoint(right[kept:, :]), adjoint(left[kept:, :])
        dropped = matmul(U, left), matmul(V, right)
        leaks = outside_of(dropped[0], matmul(RV, right)), outside_of(dropped[1], matmul(RU, left))
        if all(bool(length(x) <= 2 * rounding * math.sqrt(_BLOCK - kept)) for x in leaks):
            deflated = _deflated(R, *dropped)
            X = deflated.apply(probes, False)
            misfit = length(times(R, X) - outside_of(dropped[0], probes))
            return deflated if bool(misfit <= 8 * rounding * length(X)) else None
    return None


def _rows_above_noise(R: Array, cutoff: Cutoff) -> int:
    """Return how many leading rows leave a rest below both the cutoff and rounding errors."""
    backend = backend_of(R)
    xp, lengths = backend.xp, backend.xp.linalg.vector_norm(R, axis=-1)
    tails = xp.sqrt(xp.cumulative_sum(xp.flip(lengths * lengths)))
    negligible = xp.minimum(cutoff.level(xp.max(lengths)), 4 * backend.eps(R.dtype) * tails[-1])
    return max(int(xp.count_nonzero(tails > negligible)), 1)


def _of_large(R: Array, cutoff: Cutoff, steps_left: int = 3) -> Inverse:
    """Return the truncated inverse of one large triangle.

    A QR of R's leading rows gives a smaller triangle, whose own noise lies in fewer rows.
    """
    backend, size = backend_of(R), R.shape[-1]
    xp, rows = backend.xp, _rows_above_noise(R, cutoff)
    if rows > size - (_BLOCK // 4 if size >= _LEAST_TO_DEFLATE else 1) or not steps_left:
        few = size >= _LEAST_TO_DEFLATE
        return (_by_deflation(R, cutoff) if few else None) or _by_svd(R, cutoff)
    Q, small = backend.qr(adjoint(R[:rows, :]))
    if bool(keeps_everything(small, cutoff, cutoff.is_valid())):
        inner = _deflated(small, small[:, :0], small[:, :0])
    else:
        inner = _of_large(small, cutoff, steps_left - 1)

    def apply(B: Array, transposed: bool) -> Array:
        if not transposed:
            return matmul(Q, inner.apply(B[:rows, :], True))
        X = inner.apply(adjoint_times(Q, B), False)
        return xp.concat([X, xp.zeros_like(B[rows:, :])], axis=0)

    return Inverse(apply, inner.rank)


def _truncated_inverse(R: Array, cutoff: Cutoff) -> Inverse:
    """Return the inverses by SVD of triangles (count, n, n) at unit scale, without a ridge."""
    if R.shape[-1] < _LEAST_TO_REDUCE:
        return _by_svd(R, cutoff)
    xp, count = backend_of(R).xp, R.shape[0]
    inverses = [_of_large(R[i, ...], Cutoff(*(x[i] for x in cutoff))) for i in range(count)]

    def apply(B: Array, transposed: bool) -> Array:
        parts = [x.apply(B[i, ...], transposed) for i, x in enumerate(inverses)]
        return parts[0][None, ...] if count == 1 else xp.stack(parts)

    return Inverse(apply, xp.stack([x.rank for x in inverses]))


def triangle_inverse(R: Array, cutoff: Cutoff, wanted: Mask) -> Inverse:
    """Return the inverse of the `wanted` items. Each has no ridge, or has it in R already."""
    backend, smooth = backend_of(R), cutoff.is_smooth() & wanted
    whole = smooth | keeps_everything(R, cutoff, wanted & ~smooth)
    truncated_items, solvable = Items(wanted & ~whole), invertible(R, whole)
    rank = backend.full(R.shape[:-2], R.shape[-1], R, backend.xp.int64)
    if not truncated_items.count:
        return Inverse(lambda B, flip: backend.solve_upper(solvable, B, adjoint=flip), rank)
    truncated = _truncated_inverse(truncated_items.of(R), Cutoff(*map(truncated_items.of, cutoff)))

    def apply(B: Array, transposed: bool) -> Array:
        X = (
            None
            if truncated_items.are_all
            else backend.solve_upper(solvable, B, adjoint=transposed)
        )
        return truncated_items.merged(X, truncated.apply(truncated_items.of(B), transposed))

    return Inverse(apply, truncated_items.merged(rank, truncated.rank))
