"""The library's QR as it is, which is the fastest of the portable factorizations."""

from __future__ import annotations

from torchsketch._core import Array, backend_of
from torchsketch.linalg.solvers._badly_scaled import (
    HEAVY_IN_PLAIN_QR,
    exposes_noise,
    shows_heavy_rows,
)
from torchsketch.linalg.solvers._factors import Factors, declining
from torchsketch.linalg.solvers._scaling import Scaled, below_zeros
from torchsketch.linalg.solvers._truncation import triangle_inverse


def by_householder(problem: Scaled, B: Array | None, heavy: float) -> Factors:
    """Factor by reflections. With a ridge or zeros on top, only heavy rows need sorting."""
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
    return Factors(declining(triangle_inverse(R, cutoff, ~declined), declined), Q, coordinates)
