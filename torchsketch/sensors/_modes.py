"""The principal components of snapshots, and the noise that they leave."""

from __future__ import annotations

import math

import numpy as np

from torchsketch._core import NOISE_EPS, Array, adjoint, backend_of, matmul, norm
from torchsketch.sketch import randomized_svd

# One snapshot in this many is held out to measure the noise, unless each mode has this many.
_HELD_OUT, _LEAST_SNAPSHOTS_OF_MODE = 5, 50


def root_mean_square(X: Array) -> float:
    return float(norm(X, tuple(range(X.ndim)))) / math.sqrt(math.prod(X.shape))


class Modes:
    """The first `count` principal components of the rows of X."""

    def __init__(self, X: Array, count: int, center: bool, seed: int | None) -> None:
        backend, self._center, self._seed = backend_of(X), center, seed
        self.mean = backend.xp.mean(X, axis=0) * float(center)
        centred = (X - self.mean) / math.sqrt(X.shape[0])
        _, self.deviations, self._Vh = randomized_svd(centred, count, power_iterations=4, seed=seed)
        self.basis = backend.transpose(self._Vh)
        # Modes beyond the rank of the snapshots are arbitrary, and must not attract sensors.
        is_real = self.deviations > NOISE_EPS * backend.eps(X.dtype) * self.deviations[0]
        self.real_basis = self.basis * backend.cast(is_real, X.dtype)

    def misfit(self, X: Array) -> float:
        """The root mean square of what they leave unexplained."""
        centred = X - self.mean
        return root_mean_square(centred - matmul(centred, adjoint(self._Vh), self._Vh))

    def noise(self, X: Array) -> float:
        """The misfit to expect on new snapshots, from the snapshots X that they were fitted to.

        Their misfit on X would show too little, and with a mode for each snapshot, nothing.
        """
        backend, places, seen = backend_of(X), np.arange(X.shape[0]), self.misfit(X)
        is_held = places % _HELD_OUT == _HELD_OUT // 2
        if X.shape[0] < _HELD_OUT or self.basis.shape[1] * _LEAST_SNAPSHOTS_OF_MODE <= X.shape[0]:
            return seen
        held, rest = (
            backend.xp.take(X, backend.from_host(places[x], X), axis=0) for x in (is_held, ~is_held)
        )
        count = min(self.basis.shape[1], rest.shape[0])
        return max(seen, Modes(rest, count, self._center, self._seed).misfit(held))
