"""A ridge on a matrix from which rounding noise, or what a cutoff drops, has first been removed."""

from __future__ import annotations

import math

from torchsketch._core import (
    Array,
    Cutoff,
    Mask,
    adjoint,
    adjoint_times,
    backend_of,
    by_parts,
    count_of,
    divided,
    matmul,
    norm,
    replace_items,
    squared_magnitude,
    unit_scale,
)
from torchsketch.linalg.solvers._badly_scaled import has_invisible_rows
from torchsketch.linalg.solvers._factors import Factors, declining
from torchsketch.linalg.solvers._scaling import Scaled, below_ridge
from torchsketch.linalg.solvers._sorted_qr import sorted_qr
from torchsketch.linalg.solvers._truncation import Inverse

# Rounding the entries leaves less than this many eps in a dependent column whose norm is below 2.
_ENTRY_NOISE_EPS = 4


def ridge_on_rows(M: Array, ridge: Array) -> tuple[Array, Array, Array]:
    """Return Z, Q and R, where Z R^-1 Q' is the ridge inverse of an M whose last rows are zero.

    With M' = Z L', those rows stay exactly zero in L, so no rounding error fills them again.
    """
    Z, upper = sorted_qr(adjoint(M))
    Q, R = backend_of(M).qr(below_ridge(adjoint(upper), ridge))
    return Z, Q[..., M.shape[-1] :, :], R


def _product_in_parts(T: Array, V: Array) -> Array:
    """Return T V for columns of norms up to 2, accurate even where its sums cancel.

    The leading bits of the two have an exact product, and the rest is small (Ozaki et al., 2012).
    """
    backend = backend_of(T)
    unit = 2.0 ** (8 if backend.is_single(T.dtype) else 20)
    T_lead, V_lead = (by_parts(backend.xp.round, x * unit) / unit for x in (T, V))
    return matmul(T_lead, V_lead) + (matmul(T_lead, V - V_lead) + matmul(T - T_lead, V))


def without_noise(T: Array, eps: float, summands: int = 0) -> tuple[Array, Array, Mask]:
    """Return Q, a square M with T = Q M up to rounding noise, and the mask of M's nonzero rows.

    Each column of T is judged on its own scale, so its units do not matter. Its entries may be
    rounded sums of `summands` terms.

    A QR of T leaves errors of up to hundreds of eps, which would hide real directions. So it only
    serves to find the singular vectors V. The QR of T V then errs on the scale of each small value.
    """
    backend, n = backend_of(T), T.shape[-1]
    xp, scale = backend.xp, unit_scale(T, -2)
    # Powers of two round nothing. These bring the norms of the columns between 1 and 2.
    second_scale = unit_scale(norm(T * scale, -2)[..., None, :], -2)
    even = T * scale * second_scale
    Vh = backend.svd(sorted_qr(even)[1])[2]
    Q, R = sorted_qr(_product_in_parts(even, adjoint(Vh)))
    # Row k is signal if some column has more than noise from that row down.
    tails = xp.cumulative_sum(xp.flip(squared_magnitude(R), axis=-2), axis=-2)
    noise = eps * (_ENTRY_NOISE_EPS + math.sqrt(n + summands) / 4)
    kept = xp.flip(xp.max(tails, axis=-1), axis=-1) > noise * noise
    M = matmul(R, Vh) * backend.cast(kept, T.dtype)[..., None]
    return Q, divided(divided(M, second_scale), scale), kept


def _without_cut_values(T: Array, cutoff: Cutoff) -> tuple[Array, Array, Mask]:
    """Return what `without_noise` does, for the singular values that the cutoff drops."""
    backend, (Q, R) = backend_of(T), sorted_qr(T)
    U, sigma, _ = backend.svd(R)
    kept = cutoff.keeps(sigma)
    return matmul(Q, U), adjoint_times(U, R) * backend.cast(kept, T.dtype)[..., None], kept


def by_dropping_first(problem: Scaled, B: Array | None, heavy: float) -> Factors:
    """Drop what the cutoff drops, or without one the rounding noise, and then apply the ridge."""
    backend, cutoff = backend_of(problem.T), problem.cutoff
    xp, smooth = backend.xp, cutoff.is_smooth()
    if not bool(xp.any(smooth)):
        Q, M, kept = _without_cut_values(problem.T, cutoff)
    else:
        Q, M, kept = parts = without_noise(problem.T, problem.eps)
        if not bool(xp.all(smooth)):
            pairs = zip(parts, _without_cut_values(problem.T, cutoff), strict=True)
            Q, M, kept = (replace_items(x, ~smooth, truncated) for x, truncated in pairs)
    invisible = has_invisible_rows(problem)
    declined = (cutoff.ridge == 0) | (smooth & (xp.all(kept, axis=-1) | invisible))
    Z, inner, R = ridge_on_rows(M, replace_items(cutoff.ridge, declined, 1))
    # Without a cutoff, the ridge alone acts in the directions that were dropped.
    acting = kept | smooth[..., None]
    Z = Z * backend.cast(acting, Z.dtype)[..., None, :]

    def apply(C: Array, transposed: bool) -> Array:
        if transposed:
            return backend.solve_upper(R, adjoint_times(Z, C), adjoint=True)
        return matmul(Z, backend.solve_upper(R, C))

    Q = matmul(Q, inner * backend.cast(kept, inner.dtype)[..., None])
    inverse = declining(Inverse(apply, count_of(acting)), declined)
    return Factors(inverse, Q, None if B is None else adjoint_times(Q, B))
