"""Each task in terms of the factors F and Q, for any library, device, dtype and size."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torchsketch._core import (
    Array,
    Arrays,
    Filter,
    adjoint,
    adjoint_times,
    backend_of,
    matmul,
    namespace,
    replace_items,
    roots_of,
    squared_magnitude,
    unit_scale,
    unweighted,
    weigh_rows,
)
from torchsketch.linalg.solvers._badly_scaled import HEAVY, HEAVY_IN_DERIVATIVES, has_heavy_weights
from torchsketch.linalg.solvers._factors import Factorize, Factors
from torchsketch.linalg.solvers._scaling import Scaled

# With few columns, an unlucky order of the rows can cost a derivative a digit, unless QR has zeros
# on top. With more, the rounding errors average out, and the zeros would only cost time.
_FEW_COLUMNS = 32


def _rank(problem: Scaled, factors: Factors) -> Array:
    return replace_items(factors.inverse.rank, problem.failed, -1)


def pinv_by(factorize: Factorize, A: Array, options: Filter) -> Arrays:
    """Return the pseudoinverse and the rank."""
    wide = A.shape[-2] < A.shape[-1]
    problem = Scaled(adjoint(A) if wide else A, options)
    factors = factorize(problem, None, HEAVY)
    X = factors.inverse.apply(adjoint(factors.Q), False)
    X *= problem.scale[..., None, None]
    return problem.flag(adjoint(X) if wide else X), _rank(problem, factors)


def lstsq_by(
    factorize: Factorize, A: Array, B: Array, weights: Array | None, options: Filter
) -> Arrays:
    """Return the solution, the squared residual norms and the rank.

    Only tall systems take weights.
    """
    xp, wide = namespace(A), A.shape[-2] < A.shape[-1]
    root_scale: Any = 1.0
    if weights is not None:
        A, B, options, root_scale = unweighted(A, B, weights, options)
    side_scale = unit_scale(B, -2)
    failed = xp.any(xp.isnan(side_scale), axis=(-2, -1))
    problem = Scaled(adjoint(A) if wide else A, options, failed, pads=weights is not None)
    T, B = problem.T, replace_items(B * side_scale, problem.failed, 0)
    factors = factorize(problem, None if wide else B, HEAVY)
    if wide:
        X = matmul(factors.Q, factors.inverse.apply(B, True))
    else:
        X = factors.inverse.apply(factors.coordinates, False)
    misfit = B - (adjoint_times(T, X) if wide else matmul(T, X))
    unit = 1 / (side_scale[..., 0, :] * root_scale)
    residuals = xp.sum(squared_magnitude(misfit), axis=-2) * unit * unit
    # In two halves, because the whole factor may be out of range where the solution is not.
    exponent = xp.round(xp.log2(problem.scale)[..., None, None] - xp.log2(side_scale))
    half = xp.floor(exponent / 2)
    X = X * 2.0**half * 2.0 ** (exponent - half)
    return problem.flag(X), problem.flag(residuals), _rank(problem, factors)


def unweigh_rows(weighted: Array, roots: Array | None, otherwise: Callable[[], Array]) -> Array:
    """Divide rows by their roots. `otherwise` gives those whose weight is too small for that."""
    if roots is None:
        return weighted
    backend = backend_of(weighted)
    xp, roots = backend.xp, roots[..., None]
    usable = roots * unit_scale(roots) > backend.eps(weighted.dtype) ** 2
    return xp.where(usable, weighted / xp.where(usable, roots, xp.ones_like(roots)), otherwise())


def solves_by(
    factorize: Factorize, T: Array, L: Array, weights: Array | None, s: Array, options: Filter
) -> Arrays:
    """Return x = S T'W L, r = L - T x, z = S s, p = T z and the rank, at a moderate scale."""
    roots = roots_of(weights)
    heavy = roots is not None and has_heavy_weights(roots, T.shape[-1])
    pads = roots is not None or T.shape[-1] <= _FEW_COLUMNS
    problem = Scaled(weigh_rows(T, roots), options, pads=pads, needs_sorting=heavy)
    weighted_L, scale = weigh_rows(L, roots), problem.scale[..., None, None]
    factors = factorize(problem, weighted_L, HEAVY_IN_DERIVATIVES)
    inverse, y = factors.inverse, factors.inverse.apply(s, True) * scale
    x, z = inverse.apply(factors.coordinates, False) * scale, inverse.apply(y, False) * scale
    r = L - matmul(T, x)
    if factors.residual is not None:
        accurate = unweigh_rows(factors.residual(weighted_L), roots, lambda: r)
        r = replace_items(r, inverse.rank == T.shape[-1], accurate)
    if factors.Q is None:
        p = matmul(T, z)
    else:
        p = unweigh_rows(matmul(factors.Q, y), roots, lambda: matmul(T, z))
    return *map(problem.flag, (x, r, z, p)), _rank(problem, factors)
