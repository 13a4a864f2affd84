"""Two kinds of matrix on which plain Householder QR loses digits that the problem has.

kernels/dense/badly_scaled.h makes the same tests.
"""

from __future__ import annotations

import math

from torchsketch._core import Array, Cutoff, Mask, backend_of, count_of, may_hold, namespace, norm
from torchsketch.linalg.solvers._condition import diagonal_range, invertible, probes_for
from torchsketch.linalg.solvers._scaling import Scaled

#: Rows this many times larger than the others are heavy. With zeros or a ridge on top, the
#: factorization errs by (eps * ratio)^2, which below this is hidden by eps * cond.
HEAVY = 256
#: Derivatives take T z, whose rounding errors in a heavy row count twice: once more through its
#: weight or its tangent.
HEAVY_IN_DERIVATIVES = 4
#: Without rows on top, a heavy row's rounding errors reach the others as they are.
HEAVY_IN_PLAIN_QR = 16
# A ridge damps a singular value that is at most this many times its root, squared.
_DAMPED = 16
# Rounding errors in the triangle stay below this many eps of its norm, and some more that the
# long sums of a tall matrix add.
_ROUNDING_EPS = 16
# Light rows below this many eps of the heavy ones cannot be told from their rounding noise.
_INVISIBLE_EPS = 256
# With this many, an estimate of a trace is 16 times too small with probability below 1e-6.
_PROBES = 16


def row_peaks(T: Array) -> Array:
    return namespace(T).max(namespace(T).abs(T), axis=-1)


def has_heavy_rows(T: Array, ridge: Array, ratio: float) -> Mask:
    """Return whether the heavy rows are too few to fix the solution, so that light ones matter."""
    xp, peaks = namespace(T), row_peaks(T)
    bar = xp.max(peaks, axis=-1) / ratio
    heavy, nonzero = count_of(peaks > bar[..., None]), count_of(peaks > 0)
    return (heavy < T.shape[-1]) & (heavy < nonzero) & (xp.sqrt(ridge) < bar)


def has_heavy_weights(roots: Array, columns: int) -> Mask:
    """Return whether a few weights magnify rounding errors in derivatives, even in small rows."""
    bar = namespace(roots).max(roots, axis=-1, keepdims=True) / HEAVY_IN_DERIVATIVES
    return count_of(roots > bar) < columns


def shows_heavy_rows(problem: Scaled, R: Array, ratio: float) -> Mask:
    """Return `has_heavy_rows`, but pass over T only if the triangle's diagonal is graded."""
    least, most = diagonal_range(R)
    graded = most > ratio * least
    if not may_hold(graded):
        return graded
    return graded & has_heavy_rows(problem.T, problem.cutoff.ridge, ratio)


def has_invisible_rows(problem: Scaled) -> Mask:
    """Return whether rows that matter are so light that they would be dropped with the noise."""
    eps = backend_of(problem.T).eps(problem.T.dtype)
    return has_heavy_rows(problem.T, problem.cutoff.ridge, 1 / (_INVISIBLE_EPS * eps))


def exposes_noise(R: Array, rows: int, cutoff: Cutoff, eps: float) -> Mask:
    """Return whether a ridge may amplify rounding noise far more than the real singular values do.

    R is the triangle of the `rows` of T below the ridge. A singular value s that should be 0 adds
    s / (s^2 + ridge) to the inverse. That matters if no real value is near sqrt(ridge), which the
    eigenvalues ridge / (s^2 + ridge) of M = ridge (R'R)^-1 show: each is near 0 or near 1.
    """
    backend, ridge, squares = backend_of(R), cutoff.ridge, norm(R) ** 2
    xp, small = backend.xp, cutoff.is_smooth() & (squares > (R.shape[-1] + _DAMPED) * ridge)
    if not may_hold(small):
        return small
    R, root = invertible(R, small), xp.sqrt(ridge)[..., None, None]
    half = backend.solve_upper(R, probes_for(R, _PROBES) / math.sqrt(_PROBES), adjoint=True)
    inverse_norm = norm(half)
    rounding = (_ROUNDING_EPS + math.sqrt(rows) / 2) * eps * xp.sqrt(squares)
    trace, trace_of_square = (
        ridge * inverse_norm**2,
        norm(backend.solve_upper(R, half * root) * root) ** 2,
    )
    has_gap = (trace_of_square > 1 / _DAMPED) & (trace - trace_of_square < 1 / _DAMPED)
    # A ridge below the noise does not show in M.
    is_lost = (xp.sqrt(ridge) < rounding) & ~(rounding * inverse_norm < 1 / 4)
    return small & (has_gap | is_lost)
