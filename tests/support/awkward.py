"""Items that have broken routes before, and the shapes on either side of every threshold."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pytest

from torchsketch.linalg import Problem
from torchsketch.linalg._plan import routes_for

from .matrices import double, gaussian, of_rank, with_spectrum


class Awkward(NamedTuple):
    name: str
    matrix: np.ndarray
    #: It is -1 if the matrix is not finite.
    rank: int
    #: The power of two that the matrix was multiplied by.
    unit: float = 1.0

    def at_unit_scale(self):
        """In double precision, and exactly."""
        return double(self.matrix) / self.unit**0.5 / self.unit**0.5


def awkward_items(rng, m, n, dtype):
    """Each has a rank that no cutoff could dispute. Ordinary items stand among them."""
    k, limits = min(m, n), np.finfo(dtype)
    plain, grades = of_rank(rng, (), m, n, k, dtype, 3), np.geomspace(1, 0.01, max(n, m))
    with_nan, with_inf = plain.copy(), plain.copy()
    with_nan[-1, 0], with_inf[m // 2, 0] = np.nan, np.inf
    tiny, huge = float(limits.smallest_normal) / 4, 2.0 ** (limits.maxexp - 2)
    items = [
        ("ordinary", plain, k),
        ("zero", 0 * plain, 0),
        ("NaN", with_nan, -1),
        ("inf", with_inf, -1),
        ("rank one", np.outer(rng.integers(1, 5, m), rng.integers(1, 5, n)), 1),
        ("identity", np.eye(m, n), k),
        ("subnormal", double(plain) * tiny, k, tiny),
        ("near overflow", double(plain) * huge, k, huge),
        ("graded down", plain * grades[:n], k),
        ("graded up", plain * grades[:m][::-1, None], k),
        ("tied", with_spectrum(rng, (), m, n, 1 + np.arange(k) % 2, dtype), k),
        ("offset", plain + 20 / np.sqrt(m * n), k),
        ("also ordinary", plain[::-1] + gaussian(rng, (m, n)) / (100 * max(m, n)), k),
    ]
    return [Awkward(name, matrix.astype(dtype), *rest) for name, matrix, *rest in items]


# Each is a path through the shapes, with its last step. Thresholds are looked for along them.
_PATHS = [
    (lambda t: (t, t), 1300),
    (lambda t: (t + 1, t), 700),
    (lambda t: (4 * t, t), 300),
    (lambda t: (t, 2 * t), 300),
    (lambda t: (t, 3), 4200),
    (lambda t: (2, t), 4200),
]


# In multiply-adds of an item: about a second and a minute of testing. The emulator is so much
# slower that only a real GPU reaches the thresholds of CUDA beyond 64 columns.
_COSTLY_WORK, _MOST_WORK, _EMULATION_COST = 8e6, 2.3e9, 4000


def _either_side(routes_of):
    shapes = {(1, 1), (3, 3)}
    for path, last in _PATHS:
        for before, after in itertools.pairwise(map(path, range(2, last))):
            if routes_of(*before) != routes_of(*after):
                shapes |= {before, after}
    return sorted(shapes)


def _kind(dtype):
    return {"is_complex": np.dtype(dtype).kind == "c", "is_single": np.finfo(dtype).bits == 32}


@functools.cache
def shapes_at_thresholds(task, dtype, kernels):
    """Where the first route of a batch changes, or any that takes what it declines."""

    def routes_of(m, n):
        m, nrhs = n if task == "eigh" else m, 1 if task in ("lstsq", "gradients") else min(m, n)
        return routes_for(Problem(task, m, n, nrhs, items=13, kernels=kernels, **_kind(dtype)))

    shapes = _either_side(routes_of)
    return sorted({(n, n) for _, n in shapes}) if task == "eigh" else shapes


def cases(shapes_of, *leading):
    """The parameters `leading`, a library, a dtype, m and n. Slow ones are marked as costly."""
    ways = [
        ("numpy-auto", "cpu", np.float32),
        ("torch-auto", "cpu", np.complex64),
        ("torch-auto", "cpu", np.float64),
        ("numpy-off", None, np.complex128),
        ("torch-off", None, np.float32),
        ("numpy-emulated", "cuda", np.float32),
        ("torch-cuda", "cuda", np.float32),
    ]
    for way, kernels, dtype in ways:
        # The portable path has no thresholds between routes, but it does have some within them.
        shapes = shapes_of(dtype, kernels) if kernels else [(1, 1), (3, 3), (97, 97), (225, 225)]
        for m, n in shapes:
            work = m * n * (min(m, n) + 8) * (_EMULATION_COST if "emulated" in way else 1)
            marks = [pytest.mark.costly("large shapes")] * (work > _COSTLY_WORK)
            if work < _MOST_WORK:
                name = "-".join(map(str, (*leading, way, np.dtype(dtype), m, n)))
                marks = [pytest.mark.gpu] if way == "torch-cuda" else marks
                yield pytest.param(*leading, way, dtype, m, n, marks=marks, id=name)
