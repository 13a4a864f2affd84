"""Shows, in O(n^2) work, that a cutoff would keep every singular value of a triangle."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from torchsketch.backends import Array, adjoint_times, backend_of, matmul
from torchsketch.linalg._cutoff import Filter

# |B| <= _MARGIN * max |B w| over Gaussian probes w, except with probability 10^-_PROBES
# (Halko, Martinsson and Tropp, 2011, Lemma 4.1). Applied to a product of k factors B or B', the
# bound loses only the k-th root of the margin.
_PROBES = 8
_MARGIN = 8.0
_MOST_STEPS = 8


@functools.lru_cache(maxsize=16)
def _probes(size: int) -> Array:
    return np.random.Generator(np.random.Philox(0)).standard_normal((size, _PROBES))


class _NormBound:
    """An upper bound on the norm of an operator, which each power step tightens."""

    def __init__(self, apply: Callable[[Array, bool], Array], probes: Array) -> None:
        self._apply, self._vectors = apply, probes
        self._steps, self._logarithm = 0, 0.0

    def step(self) -> Array:
        xp = backend_of(self._vectors).xp
        vectors = self._apply(self._vectors, self._steps % 2 == 1)
        growth = xp.max(xp.linalg.vector_norm(vectors, axis=-2), axis=-1)
        self._vectors = vectors / growth[..., None, None]
        self._steps += 1
        self._logarithm = self._logarithm + xp.log(growth)
        return xp.exp((self._logarithm + float(np.log(_MARGIN))) / self._steps)


def keeps_everything(R: Array, options: Filter, hopeful: Array) -> Array:
    """The mask of `hopeful` items whose upper triangle R clears the cutoff.

    R must have no zero on its diagonal. Items that fail may still have full rank.
    """
    backend = backend_of(R)
    xp = backend.xp
    probes = backend.from_host(_probes(R.shape[-1]), R, R.dtype)
    probes = xp.broadcast_to(probes, (*R.shape[:-1], _PROBES))
    inverse = _NormBound(lambda V, flip: backend.solve_upper(R, V, adjoint=flip), probes)
    direct = _NormBound(lambda V, flip: adjoint_times(R, V) if flip else matmul(R, V), probes)
    largest = xp.linalg.vector_norm(R, axis=(-2, -1))
    cleared = xp.zeros_like(hopeful)
    for step in range(_MOST_STEPS):
        if not bool(xp.any(hopeful & ~cleared)):
            break
        if step:
            largest = xp.minimum(largest, direct.step())
        cleared = cleared | (hopeful & (options.level(largest) * inverse.step() < 1))
    return cleared
