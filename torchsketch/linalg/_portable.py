"""pinv and lstsq in array-API terms, for any library, device, dtype and size.

The route is that of the kernels: scale, take a QR factorization, solve with the triangle where a
bound shows that nothing would be cut, and truncate the triangle for the other items.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from torchsketch.backends import (
    Array,
    adjoint,
    adjoint_times,
    backend_of,
    identity,
    matmul,
    namespace,
    squared_magnitude,
    unit_scale,
)
from torchsketch.linalg._condition import keeps_everything
from torchsketch.linalg._cutoff import Filter
from torchsketch.linalg._truncation import truncated_inverse


def replace(x: Array, mask: Array, value: Array) -> Array:
    """`value` for the items of `mask` and `x` for the others, without a pass if there are none."""
    backend = backend_of(x)
    if not bool(backend.xp.any(mask)):
        return x
    value = backend.full((), value, x) if isinstance(value, (int, float)) else value
    return backend.xp.where(mask[(..., *[None] * (x.ndim - mask.ndim))], value, x)


def weigh_rows(x: Array, factors: Array) -> Array:
    """Multiplies each row by its factor. A zero factor gives zeros, whatever the row held."""
    if factors is None:
        return x
    xp, factors = namespace(x), factors[..., None]
    return xp.where(factors == 0, xp.zeros_like(x), x) * factors


def weighted(
    A: Array, B: Array, roots: Array, options: Filter
) -> tuple[Array, Array, Filter, Array]:
    """The unweighted system with the same solution, and the factor that kept its rows in range."""
    scale = unit_scale(roots, -1) / 2
    roots = roots * scale
    return weigh_rows(A, roots), weigh_rows(B, roots), options.scaled(scale[..., 0]), scale


def balance(T: Array, ridge: Array) -> Array:
    """The power of two per item that brings the larger of max |T| and sqrt(ridge) near 1."""
    xp, scale = namespace(T), unit_scale(T)
    if ridge is not None:
        root = xp.sqrt(xp.abs(backend_of(T).constant(ridge)))[..., None, None]
        scale = xp.where(root * scale > 1, unit_scale(root), scale)
    return scale[..., 0, 0]


class Problem:
    """Tall matrices at unit scale, with those that are not finite replaced by zeros."""

    def __init__(self, T: Array, options: Filter, failed: Array = None) -> None:
        xp = namespace(T)
        self.scale = balance(T, options.ridge)
        self.failed = xp.isnan(self.scale) | ~options.completed(T).is_valid()
        if failed is not None:
            self.failed = self.failed | failed
        # A moderate scale does no harm, and is not worth a copy.
        if bool(xp.all((self.scale < 2**10) & (self.scale > 2**-10))):
            self.scale = xp.ones_like(self.scale)
        else:
            T = T * self.scale[..., None, None]
        self.T = replace(T, self.failed, 0)
        scaled = options.scaled(self.scale).completed(T)
        self.options = Filter(*(replace(x, self.failed, 0) for x in scaled))

    def stacked(self) -> Array:
        """T below sqrt(ridge) I, for the items whose ridge QR can take care of."""
        xp, ridge = namespace(self.T), self.options.ridge
        root = xp.where(self.options.is_smooth(), xp.sqrt(ridge), xp.zeros_like(ridge))
        top = root[..., None, None] * identity(self.T.shape[-1], self.T)
        return xp.concat([top, self.T], axis=-2)

    def flag(self, x: Array) -> Array:
        return replace(x, self.failed, math.nan)


class _Core:
    """The filtered inverse F of the triangles R."""

    def __init__(self, R: Array, problem: Problem) -> None:
        backend, options = backend_of(R), problem.options
        xp, size = backend.xp, R.shape[-1]
        diagonal = xp.abs(xp.linalg.diagonal(R))
        least, most = xp.min(diagonal, axis=-1), xp.max(diagonal, axis=-1)
        smooth = options.is_smooth() & (least > 0)
        # A cutoff applies to the singular values before the ridge, so the two need the SVD.
        hopeful = (least > options.level(most)) & (options.ridge == 0)
        solvable = hopeful | smooth
        self._R = R if bool(xp.all(solvable)) else replace(R, ~solvable, identity(size, R))
        self._pending = ~(smooth | keeps_everything(self._R, options, hopeful))
        self._count = int(xp.sum(xp.astype(self._pending, xp.int64)))
        rank = backend.full(R.shape[:-2], size, R, xp.int64)
        if self._count:
            self._cut = truncated_inverse(self._select(R), Filter(*map(self._select, options)))
            rank = self._merge(rank, self._cut.rank)
        self.rank = replace(rank, problem.failed, -1)

    def _select(self, x: Array) -> Array:
        """The pending items along one axis."""
        xp, pending = namespace(x), self._pending
        x = xp.reshape(x, (math.prod(pending.shape), *x.shape[pending.ndim :]))
        return x if self._count == x.shape[0] else x[xp.reshape(pending, (-1,))]

    def _merge(self, x: Array, selected: Array) -> Array:
        xp, pending = namespace(x), self._pending
        if self._count < math.prod(pending.shape):
            places = xp.cumulative_sum(xp.astype(xp.reshape(pending, (-1,)), xp.int64)) - 1
            selected = xp.take(selected, xp.clip(places, 0, None), axis=0)
            return replace(x, pending, xp.reshape(selected, x.shape))
        return xp.reshape(selected, x.shape)

    def apply(self, B: Array, *, transposed: bool = False) -> Array:
        """F B, or F'B."""
        X = B
        if self._count < math.prod(self._pending.shape):
            X = backend_of(B).solve_upper(self._R, B, adjoint=transposed)
        if not self._count:
            return X
        return self._merge(X, self._cut.apply(self._select(B), transposed))


def _factor(problem: Problem, has_ridge: bool) -> tuple[Array, _Core]:
    T = problem.T
    Q, R = backend_of(T).qr(problem.stacked() if has_ridge else T)
    return Q[..., Q.shape[-2] - T.shape[-2] :, :], _Core(R, problem)


def pinv(A: Array, options: Filter) -> Sequence[Array]:
    """The pseudoinverse and the rank."""
    wide = A.shape[-2] < A.shape[-1]
    problem = Problem(adjoint(A) if wide else A, options)
    Q, core = _factor(problem, options.ridge is not None)
    X = core.apply(adjoint(Q))
    X *= problem.scale[..., None, None]
    return problem.flag(adjoint(X) if wide else X), core.rank


def lstsq(A: Array, B: Array, weights: Array, options: Filter) -> Sequence[Array]:
    """The solution, the squared residual norms and the rank. Only tall systems take weights."""
    backend = backend_of(A)
    xp, wide = backend.xp, A.shape[-2] < A.shape[-1]
    root_scale = 1.0
    if weights is not None:
        A, B, options, root_scale = weighted(A, B, xp.sqrt(weights), options)
    side_scale = unit_scale(B, -2)
    failed = xp.any(xp.isnan(side_scale), axis=(-2, -1))
    problem = Problem(adjoint(A) if wide else A, options, failed)
    T, B = problem.T, replace(B * side_scale, problem.failed, 0)
    if wide:
        Q, core = _factor(problem, options.ridge is not None)
        X = matmul(Q, core.apply(B, transposed=True))
    else:
        # With the triangle on top, rows of very different weights need no sorting.
        if options.ridge is None and weights is None:
            R, C = backend.reflect(T, B)
        else:
            padded = xp.concat([xp.zeros_like(B[..., : T.shape[-1], :]), B], axis=-2)
            R, C = backend.reflect(problem.stacked(), padded)
        core = _Core(R, problem)
        X = core.apply(C)
    misfit = B - (adjoint_times(T, X) if wide else matmul(T, X))
    unit = 1 / (side_scale[..., 0, :] * root_scale)
    residuals = xp.sum(squared_magnitude(misfit), axis=-2) * unit * unit
    # In two halves, because the whole factor may be out of range where the solution is not.
    exponent = xp.round(xp.log2(problem.scale)[..., None, None] - xp.log2(side_scale))
    half = xp.floor(exponent / 2)
    X = X * 2.0**half * 2.0 ** (exponent - half)
    return problem.flag(X), problem.flag(residuals), core.rank
