"""QR with sorted rows and pivoted columns, which takes any matrix."""

from __future__ import annotations

from torchsketch._core import (
    Array,
    adjoint,
    adjoint_times,
    backend_of,
    namespace,
    outside_of,
    pivot_rows,
    take_columns,
)
from torchsketch.linalg.solvers._badly_scaled import HEAVY_IN_DERIVATIVES, has_heavy_rows, row_peaks
from torchsketch.linalg.solvers._factors import Factors
from torchsketch.linalg.solvers._scaling import Scaled, below_zeros
from torchsketch.linalg.solvers._truncation import Inverse, triangle_inverse

# Each projection shrinks what is left in a heavy row by eps. Three serve weights up to 1 / eps^2.
_PROJECTIONS = 3


def _take_rows(A: Array, order: Array) -> Array:
    transpose = backend_of(A).transpose
    return transpose(take_columns(transpose(A), order))


def sorted_qr(M: Array) -> tuple[Array, Array]:
    """Return Q and R, with the largest rows taken first. Q's rows are in the order of M's."""
    xp = namespace(M)
    order = xp.argsort(-row_peaks(M), axis=-1, stable=True)
    Q, R = backend_of(M).qr(_take_rows(M, order))
    return _take_rows(Q, xp.argsort(order, axis=-1)), R


def by_sorting(problem: Scaled, B: Array | None, heavy: float) -> Factors:
    """Factor in a way that is stable row by row (Cox and Higham, 1998)."""
    backend, (m, n) = backend_of(problem.T), problem.T.shape[-2:]
    xp, M = backend.xp, problem.stacked() if problem.has_ridge else problem.T
    top, (Q, R) = M.shape[-2] - m, sorted_qr(M)
    columns = xp.broadcast_to(xp.arange(n, device=backend.device(R)), R.shape[:-1])
    if bool(xp.any(has_heavy_rows(problem.T, problem.cutoff.ridge, HEAVY_IN_DERIVATIVES))):
        columns = pivot_rows(adjoint(R), n)
        Q, R = sorted_qr(take_columns(M, columns))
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
