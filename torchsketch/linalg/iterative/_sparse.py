"""Sparse least squares by conjugate gradients on G = T'WT + ridge, scaled to a unit diagonal.

The work is in double precision on the host. A random probe w is solved for beside the sides, to
prove the rank. Its residual is p(G) w for a polynomial with p(0) = 1 and positive roots, so
p(t) >= 1/2 up to t = 1 / (2 |p'(0)|). Once the residual is below a tiny d, either all eigenvalues
are above that, or w had less than 2 d of an eigenvector, which has probability below 2 d.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchsketch._core import Array, Cutoff, Filter, HostArray, Stream, unit_scale
from torchsketch.backends import Operand
from torchsketch.linalg.iterative._signs import GAUSSIAN, generate_stream
from torchsketch.native import SparseRows, kernel_place

_PROBE_RESIDUAL = 5e-9
# After this many steps, an iteration that is behind its schedule is given up.
_GRACE = 12
# Nothing is scaled, so the diagonal must be within this factor of 1.
_MODERATE = 2.0**300
# A ridge this far below |G| may magnify the rounding errors of the entries, unless it is also below
# the least eigenvalue. The other routes drop that noise.
_SMALL_RIDGE = 2.0**-10


def _inner(a: HostArray, b: HostArray) -> HostArray:
    return np.einsum("ij,ij->j", a, b)


class _Iteration:
    """The last column of each array is the probe's."""

    def __init__(
        self, T: SparseRows, ridge: float, diagonal: HostArray, eps: float, steps: int
    ) -> None:
        self._T, self._ridge, self._scales, self._eps = T, ridge, diagonal[:, None] ** -0.5, eps
        self._steps = steps
        #: A lower bound on the eigenvalues of the scaled G, once a probe has converged.
        self.least = 0.0

    def _product(self, y: HostArray) -> HostArray:
        z = self._scales * y
        return self._scales * (self._ridge * z - self._T.misfit(None, z)[0])

    def correction(
        self, x: HostArray, pull: HostArray, probe: HostArray | None
    ) -> HostArray | None:
        """Return G^-1 pull, as accurately as x plus that can hold it.

        None if that takes too long.
        """
        r, start = self._scales * pull, x / self._scales
        r[:, -1] = 0 if probe is None else probe
        y, direction, energy = start.copy(), r.copy(), _inner(r, r)
        first_energy, slope, direction_at_zero = energy[-1], 0.0, 1.0
        for step in range(self._steps):
            least = self.least or 1 / (2 * slope or math.inf)
            goals = (2 * self._eps * least) ** 2 * _inner(y, y)
            goals[-1] = _PROBE_RESIDUAL**2
            moving = ~(energy <= goals)
            if not moving.any():
                self.least = least
                return self._scales * (y - start) if step else np.zeros_like(x)
            if step >= _GRACE and moving[-1]:
                schedule = first_energy * (goals[-1] / first_energy) ** (step / self._steps)
                if not energy[-1] <= schedule:
                    return None
            product = self._product(direction)
            lengths = np.where(moving, energy / _inner(direction, product), 0)
            if not (lengths >= 0).all():
                return None
            y += lengths * direction
            r -= lengths * product
            previous, energy = energy, _inner(r, r)
            turns = np.where(moving, energy / previous, 0)
            direction = r + turns * direction
            slope += lengths[-1] * direction_at_zero
            direction_at_zero = 1 + turns[-1] * direction_at_zero
        return None


def _solve(
    matrix: Any,
    B: HostArray,
    weights: HostArray | None,
    cutoff: Cutoff,
    probe: HostArray,
    steps: int,
) -> tuple[HostArray, HostArray] | None:
    is_wide, nrhs = matrix.shape[0] < matrix.shape[1], B.shape[1]
    matrix, ridge = matrix.T.tocsr() if is_wide else matrix, float(cutoff.ridge)
    T = SparseRows(matrix, weights)
    diagonal, row_sums = (x + ridge for x in T.column_sizes())
    if not 1 / _MODERATE < diagonal.min() <= diagonal.max() < _MODERATE:
        return None
    unit: Any = unit_scale(B.astype(np.float64, copy=False), -2)
    rhs = np.zeros((len(B), nrhs // 2 * 2 + 2))
    rhs[:, :nrhs] = B * unit
    L, s = (None, rhs) if is_wide else (rhs, 0)

    iteration = _Iteration(T, ridge, diagonal, float(np.finfo(B.dtype).eps), steps)
    x = np.zeros((T.columns, rhs.shape[1]))
    pull, squares = T.misfit(L, x)
    # The second round starts from the true residual, which brings the error from cond^2 to cond.
    for own_probe in (probe, None):
        change = iteration.correction(x, pull + s - ridge * x, own_probe)
        if change is None:
            return None
        if change.any():
            x[:, :nrhs] += change[:, :nrhs]
            pull, squares = T.misfit(L, x)

    least, largest = iteration.least * diagonal.min(), row_sums.max()
    if max(float(cutoff.atol), float(cutoff.rtol) * math.sqrt(largest)) >= math.sqrt(least):
        return None
    if least / 2 < ridge < _SMALL_RIDGE * largest:
        return None
    if is_wide:
        x, squares = matrix @ x, ridge**2 * _inner(x, x)
    return x[:, :nrhs] / unit, squares[:nrhs] / unit[0] / unit[0]


def entries_to_iterate_on(A: Operand, B: Array, weights: Array | None, options: Filter) -> int:
    """Return how many entries A stores, or 0 if `lstsq_by_iteration` cannot take it."""
    backend, (m, n) = A.backend, A.shape
    given = [x for x in (B, weights, *options.arrays()) if x is not None]
    if kernel_place(backend, B) != "cpu" or backend.is_complex(B) or min(m, n) >= 2**31:
        return 0
    if any(map(backend.is_differentiated, given)) or (weights is not None and m < n):
        return 0
    compressed = A.compressed_rows()
    return 0 if compressed is None else int(compressed[2].shape[0])


def lstsq_by_iteration(
    A: Operand, B: Array, weights: Array | None, options: Filter, stream: Stream, steps: int
) -> tuple[Array, Array, int] | None:
    """Return the solution for a finite B (m, k), the residuals and the rank.

    None if it declines.
    """
    import scipy.sparse

    backend, size = A.backend, min(A.shape)
    cutoff = options.completed(backend.broadcast_to(backend.full((), 0, B), A.shape))
    if not bool(cutoff.is_valid()) or (bool(cutoff.ridge > 0) and not bool(cutoff.is_smooth())):
        return None
    starts, indices, values = map(backend.to_host, A.compressed_rows() or ())
    matrix = scipy.sparse.csr_array((values, indices, starts), shape=A.shape)
    probe: Any = generate_stream(GAUSSIAN, stream._replace(part=1), size, np.empty(()))
    with np.errstate(all="ignore"):
        host_weights = None if weights is None else backend.to_host(weights)
        fit = _solve(matrix, backend.to_host(B), host_weights, cutoff, probe, steps)
        if fit is None:
            return None
        return (
            backend.from_host(fit[0], B, B.dtype),
            backend.from_host(fit[1], B, B.dtype),
            size,
        )
