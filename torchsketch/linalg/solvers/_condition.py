"""Bounds, in O(n^2) work, on the extreme singular values of a matrix that has been factored."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from torchsketch._core import (
    Array,
    Cutoff,
    HostArray,
    Mask,
    adjoint,
    adjoint_times,
    backend_of,
    identity,
    may_hold,
    namespace,
    outside_of,
    replace_items,
)

# |B| <= PROBE_MARGIN * max |B w| over Gaussian probes w, except with probability 10^-_PROBES
# (Halko, Martinsson and Tropp, 2011, Lemma 4.1). Applied to a product of k factors B or B', the
# bound loses only the k-th root of the margin.
_PROBES = 8
PROBE_MARGIN = 8.0
# A device takes all of the second number, as it would take longer to ask whether fewer are enough.
_MOST_STEPS, _DEVICE_STEPS = 8, 4
# After 8 steps the margin is still 1.3 on each norm. So a triangle whose lower bounds put
# the cutoff above this share of its least singular value will not be cleared.
_HOPELESS = 0.7


@functools.lru_cache(maxsize=16)
def _probes(size: int, count: int) -> HostArray:
    return np.random.Generator(np.random.Philox(0)).standard_normal((size, count))


def probes_for(R: Array, count: int = _PROBES) -> Array:
    backend = backend_of(R)
    probes = backend.from_host(_probes(R.shape[-1], count), R, R.dtype)
    return backend.xp.broadcast_to(probes, (*R.shape[:-1], count))


def moderate_norm(x: Array, axis: int | tuple[int, ...] = (-2, -1)) -> Array:
    """Return a norm without scaling. It goes by parts, as torch's complex norm is very slow."""
    backend = backend_of(x)
    xp, length = backend.xp, partial(backend.xp.linalg.vector_norm, axis=axis)
    return xp.hypot(length(xp.real(x)), length(xp.imag(x))) if backend.is_complex(x) else length(x)


def times(R: Array, V: Array, transposed: bool = False) -> Array:
    """Return R V or R'V for a few columns V. BLAS is several times faster with them on the left."""
    return adjoint(adjoint_times(V, R if transposed else adjoint(R)))


class NormBound:
    """An upper bound on the norm of an operator, which each power step tightens."""

    def __init__(self, apply: Callable[[Array, bool], Array], probes: Array) -> None:
        self._apply, self._vectors = apply, probes
        self._steps = 0
        #: A lower bound. It is 0 until the second step.
        self.growth: Any = 0.0
        self._logarithm: Any = 0.0

    def step(self) -> Array:
        xp = backend_of(self._vectors).xp
        vectors = self._apply(self._vectors, self._steps % 2 == 1)
        growth = xp.max(xp.linalg.vector_norm(vectors, axis=-2), axis=-1)
        self._vectors = vectors / growth[..., None, None]
        self.growth = growth if self._steps else 0.0
        self._steps += 1
        self._logarithm = self._logarithm + xp.log(growth)
        return xp.exp((self._logarithm + float(np.log(PROBE_MARGIN))) / self._steps)


def diagonal_range(R: Array) -> tuple[Array, Array]:
    """Return the least and the largest |R_kk|, which lie between the extreme singular values."""
    xp = namespace(R)
    diagonal = xp.abs(xp.linalg.diagonal(R))
    return xp.min(diagonal, axis=-1), xp.max(diagonal, axis=-1)


def keeps_everything(R: Array, cutoff: Cutoff, candidates: Mask) -> Mask:
    """Return the mask of `candidates` whose upper triangle R is shown to clear the cutoff.

    Items that fail may still have full rank.
    """
    backend = backend_of(R)
    least, most = diagonal_range(R)
    maybe_full_rank = candidates & (least > cutoff.level(most))
    if not may_hold(maybe_full_rank):
        return maybe_full_rank
    R, probes = invertible(R, maybe_full_rank), probes_for(R)
    inverse = NormBound(lambda V, flip: backend.solve_upper(R, V, adjoint=flip), probes)
    direct, largest = (
        NormBound(partial(times, R), probes),
        moderate_norm(R),
    )
    return clears_cutoff(direct, inverse, largest, cutoff, maybe_full_rank)


def clears_cutoff(
    direct: NormBound, inverse: NormBound, largest: Array, cutoff: Cutoff, maybe_full_rank: Mask
) -> Mask:
    """Return the items that power steps show to clear the cutoff. `largest` bounds the norm."""
    xp = namespace(largest)
    cleared = xp.zeros_like(maybe_full_rank)
    for step in range(_MOST_STEPS if backend_of(largest).is_readable(largest) else _DEVICE_STEPS):
        if not may_hold(maybe_full_rank & ~cleared):
            break
        if step:
            largest = xp.minimum(largest, direct.step())
        cleared = cleared | (maybe_full_rank & (cutoff.level(largest) * inverse.step() < 1))
        if step > 1:
            nearness = cutoff.level(direct.growth) * inverse.growth
            maybe_full_rank = maybe_full_rank & (nearness < _HOPELESS)
    return cleared


def invertible(R: Array, wanted: Mask) -> Array:
    """Return R with the identity for unwanted items, so that the batch can be solved."""
    return replace_items(R, ~wanted, identity(R.shape[-1], R)) if may_hold(~wanted) else R


def norm_brackets(R: Array) -> Iterator[tuple[Array, Array]]:
    """Yield ever closer bounds on the norm of one matrix, from a block Krylov space.

    After q steps, one start vector leaves the squared norm short by a share e with probability at
    most 1.65 sqrt(n) exp(-sqrt(e) (2q - 1)) (Kuczynski and Wozniakowski, 1992). That is set to 0.1.
    """
    backend, size = backend_of(R), R.shape[-1]
    xp, basis = backend.xp, backend.qr(probes_for(R))[0]
    images = times(R, basis)
    for steps in range(2, min(size // (2 * _PROBES), 32) + 1):
        fresh = times(R, images[:, -_PROBES:], True)
        for _ in range(2):
            fresh = backend.qr(outside_of(basis, fresh))[0]
        basis = xp.concat([basis, fresh], axis=-1)
        images = xp.concat([images, times(R, fresh)], axis=-1)
        if steps % 6 == 0:
            lower = xp.sqrt(xp.linalg.eigvalsh(adjoint_times(images, images))[-1])
            share = (math.log(16.5 * math.sqrt(size)) / (2 * steps - 1)) ** 2
            yield lower, lower / math.sqrt(1 - min(share, 0.99))
