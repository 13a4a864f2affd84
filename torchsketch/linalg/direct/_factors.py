"""Three ways to write the filtered inverse of a tall T as F Q', the plainest first.

Q has orthonormal columns, less any rows that belong to the ridge. Then (T'T + ridge)^+ = F F'.
Each way gives the rank DECLINED to the items that it cannot factor accurately.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from torchsketch._core import (
    DECLINED,
    Array,
    Mask,
    adjoint,
    adjoint_times,
    backend_of,
    count_of,
    matmul,
    namespace,
    outside_of,
    pivot_rows,
    replace_items,
    take_columns,
)
from torchsketch.linalg.direct._hazards import (
    HEAVY_IN_DERIVATIVES,
    HEAVY_IN_PLAIN_QR,
    exposes_noise,
    has_heavy_rows,
    has_invisible_rows,
    row_peaks,
    shows_heavy_rows,
    signal_directions,
)
from torchsketch.linalg.direct._scaling import Scaled, below_ridge, below_zeros
from torchsketch.linalg.direct._truncation import Inverse, triangle_inverse

# Each projection shrinks what is left in a heavy row by eps. Three serve weights up to 1 / eps^2.
_PROJECTIONS = 3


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
        declined = declined | is_cut | exposes_noise(R, cutoff, problem.eps)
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


def by_dropping_first(problem: Scaled, B: Array | None, heavy: float) -> Factors:
    """Drops what the cutoff drops, or without one the rounding noise, then applies the ridge."""
    backend, cutoff = backend_of(problem.T), problem.cutoff
    xp, smooth, (Q, R) = backend.xp, cutoff.is_smooth(), _sorted_qr(problem.T)
    U, kept = signal_directions(R, problem.eps)
    if not bool(xp.all(smooth)):
        left, sigma, _ = backend.svd(R)
        U, kept = replace_items(U, ~smooth, left), replace_items(kept, ~smooth, cutoff.keeps(sigma))
    invisible = has_invisible_rows(problem)
    declined = (cutoff.ridge == 0) | (smooth & (xp.all(kept, axis=-1) | invisible))
    U = U * backend.cast(kept, U.dtype)[..., None, :]
    Z, inner, R = ridge_on_rows(adjoint_times(U, R), replace_items(cutoff.ridge, declined, 1))
    # Without a cutoff, the ridge alone acts in the directions that were dropped.
    acting = kept | smooth[..., None]
    Z = Z * backend.cast(acting, Z.dtype)[..., None, :]

    def apply(C: Array, transposed: bool) -> Array:
        if transposed:
            return backend.solve_upper(R, adjoint_times(Z, C), adjoint=True)
        return matmul(Z, backend.solve_upper(R, C))

    Q = matmul(Q, matmul(U, inner))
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
