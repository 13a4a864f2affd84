"""Three ways to write the filtered inverse of a tall T as F Q', the plainest first.

Q has orthonormal columns, less any rows that belong to the ridge. Then (T'T + ridge)^+ = F F'.
Each way gives the rank DECLINED to the items that it cannot factor accurately.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from torchsketch._core import (
    DECLINED,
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
    namespace,
    norm,
    outside_of,
    pivot_rows,
    replace_items,
    squared_magnitude,
    take_columns,
    unit_scale,
)
from torchsketch.linalg.direct._hazards import (
    HEAVY_IN_DERIVATIVES,
    HEAVY_IN_PLAIN_QR,
    exposes_noise,
    has_heavy_rows,
    has_invisible_rows,
    row_peaks,
    shows_heavy_rows,
)
from torchsketch.linalg.direct._scaling import Scaled, below_ridge, below_zeros
from torchsketch.linalg.direct._truncation import Inverse, triangle_inverse

# Each projection shrinks what is left in a heavy row by eps. Three serve weights up to 1 / eps^2.
_PROJECTIONS = 3
# Rounding the entries leaves less than this many eps in a dependent column whose norm is below 2.
_ENTRY_NOISE_EPS = 4


class Factors(NamedTuple):
    inverse: Inverse
    #: None if only the coordinates were asked for.
    Q: Any = None
    #: Q'B, if B was given.
    coordinates: Any = None
    #: B - T F Q'B, with each row accurate on its own scale. Valid for items of full rank.
    residual: Callable[[Array], Array] | None = None


#: Takes the problem, a B whose coordinates are all that is needed of Q, and what makes a row heavy.
Factorize: TypeAlias = Callable[[Scaled, Array | None, float], Factors]


def _declining(inverse: Inverse, declined: Mask) -> Inverse:
    return inverse._replace(rank=replace_items(inverse.rank, declined, DECLINED))


def by_householder(problem: Scaled, B: Array | None, heavy: float) -> Factors:
    """The library's QR. With a ridge or zeros on top, only heavy rows need sorting."""
    backend, cutoff, (m, n) = backend_of(problem.T), problem.cutoff, problem.T.shape[-2:]
    on_top = problem.has_ridge or problem.pads
    M, Q, coordinates = problem.stacked() if on_top else problem.T, None, None
    if B is None:
        Q, R = backend.qr(M)
        Q = Q[..., M.shape[-2] - m :, :]
    else:
        R, coordinates = backend.reflect(M, below_zeros(B, n) if on_top else B)
    declined = shows_heavy_rows(problem, R, heavy if on_top else min(heavy, HEAVY_IN_PLAIN_QR))
    declined = declined | problem.needs_sorting
    if problem.has_ridge:
        # A cutoff applies to the singular values before the ridge, which R no longer shows.
        is_cut = (cutoff.ridge > 0) & ~cutoff.is_smooth()
        declined = declined | is_cut | exposes_noise(R, m, cutoff, problem.eps)
    return Factors(_declining(triangle_inverse(R, cutoff, ~declined), declined), Q, coordinates)


def _take_rows(A: Array, order: Array) -> Array:
    transpose = backend_of(A).transpose
    return transpose(take_columns(transpose(A), order))


def _sorted_qr(M: Array) -> tuple[Array, Array]:
    """QR with the largest rows taken first. Q's rows are in the order of M's."""
    xp = namespace(M)
    order = xp.argsort(-row_peaks(M), axis=-1, stable=True)
    Q, R = backend_of(M).qr(_take_rows(M, order))
    return _take_rows(Q, xp.argsort(order, axis=-1)), R


def ridge_on_rows(M: Array, ridge: Array) -> tuple[Array, Array, Array]:
    """Z, Q and R, such that Z R^-1 Q' is the ridge inverse of a square M whose last rows are zero.

    With M' = Z L', those rows stay exactly zero in L, so no rounding error fills them again.
    """
    Z, upper = _sorted_qr(adjoint(M))
    Q, R = backend_of(M).qr(below_ridge(adjoint(upper), ridge))
    return Z, Q[..., M.shape[-1] :, :], R


def _product_in_parts(T: Array, V: Array) -> Array:
    """T V for columns of norms up to 2, accurate even where its sums cancel.

    The leading bits of the two have an exact product, and the rest is small (Ozaki et al., 2012).
    """
    backend = backend_of(T)
    unit = 2.0 ** (8 if backend.is_single(T.dtype) else 20)
    T_lead, V_lead = (by_parts(backend.xp.round, x * unit) / unit for x in (T, V))
    return matmul(T_lead, V_lead) + (matmul(T_lead, V - V_lead) + matmul(T - T_lead, V))


def without_noise(T: Array, eps: float, summands: int = 0) -> tuple[Array, Array, Mask]:
    """Q, a square M with T = Q M up to rounding noise, and the mask of M's nonzero, leading rows.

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
    Vh = backend.svd(_sorted_qr(even)[1])[2]
    Q, R = _sorted_qr(_product_in_parts(even, adjoint(Vh)))
    # Row k is signal if some column has more than noise from that row down.
    tails = xp.cumulative_sum(xp.flip(squared_magnitude(R), axis=-2), axis=-2)
    noise = eps * (_ENTRY_NOISE_EPS + math.sqrt(n + summands) / 4)
    kept = xp.flip(xp.max(tails, axis=-1), axis=-1) > noise * noise
    M = matmul(R, Vh) * backend.cast(kept, T.dtype)[..., None]
    return Q, divided(divided(M, second_scale), scale), kept


def _without_cut_values(T: Array, cutoff: Cutoff) -> tuple[Array, Array, Mask]:
    """As `without_noise`, for the singular values that the cutoff drops."""
    backend, (Q, R) = backend_of(T), _sorted_qr(T)
    U, sigma, _ = backend.svd(R)
    kept = cutoff.keeps(sigma)
    return matmul(Q, U), adjoint_times(U, R) * backend.cast(kept, T.dtype)[..., None], kept


def by_dropping_first(problem: Scaled, B: Array | None, heavy: float) -> Factors:
    """Drops what the cutoff drops, or without one the rounding noise, then applies the ridge."""
    backend, cutoff = backend_of(problem.T), problem.cutoff
    xp, smooth = backend.xp, cutoff.is_smooth()
    if not bool(xp.any(smooth)):
        Q, M, kept = _without_cut_values(problem.T, cutoff)
    else:
        Q, M, kept = parts = without_noise(problem.T, problem.eps)
        if not bool(xp.all(smooth)):
            pairs = zip(parts, _without_cut_values(problem.T, cutoff), strict=True)
            Q, M, kept = (replace_items(x, ~smooth, cut) for x, cut in pairs)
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
    inverse = _declining(Inverse(apply, count_of(acting)), declined)
    return Factors(inverse, Q, None if B is None else adjoint_times(Q, B))


def by_sorting(problem: Scaled, B: Array | None, heavy: float) -> Factors:
    """QR with sorted rows and pivoted columns, stable row by row (Cox and Higham, 1998)."""
    backend, (m, n) = backend_of(problem.T), problem.T.shape[-2:]
    xp, M = backend.xp, problem.stacked() if problem.has_ridge else problem.T
    top, (Q, R) = M.shape[-2] - m, _sorted_qr(M)
    columns = xp.broadcast_to(xp.arange(n, device=backend.device(R)), R.shape[:-1])
    if bool(xp.any(has_heavy_rows(problem.T, problem.cutoff.ridge, HEAVY_IN_DERIVATIVES))):
        columns = pivot_rows(adjoint(R), n)
        Q, R = _sorted_qr(take_columns(M, columns))
    inner, places = (
        triangle_inverse(R, problem.cutoff, problem.cutoff.is_valid()),
        xp.argsort(columns, axis=-1),
    )

    def apply(C: Array, transposed: bool) -> Array:
        if transposed:
            return inner.apply(_take_rows(C, columns), True)
        return _take_rows(inner.apply(C, False), places)

    def residual(C: Array) -> Array:
        C = below_zeros(C, top)
        for _ in range(_PROJECTIONS):
            C = outside_of(Q, C)
        return C[..., top:, :]

    own = Q[..., top:, :]
    return Factors(
        Inverse(apply, inner.rank), own, None if B is None else adjoint_times(own, B), residual
    )
