"""A sample of every kernel family, for the doctor to compile and to check."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from torchsketch.backends import Array, _signs
from torchsketch.backends._dense_job import GRADIENT, PINV, SOLVE_TALL, SOLVE_WIDE, Sizes
from torchsketch.backends._family import source_of
from torchsketch.backends.cuda._dense_tiers import tier_for
from torchsketch.backends.cuda._nvrtc import Source
from torchsketch.graph import _panels
from torchsketch.linalg import _kernels

# What the smallest supported architecture, sm_75, allows a block.
_SHARED_LIMIT = 64 * 1024


class Family(NamedTuple):
    source: Source
    dtype: str
    shared_bytes: int
    #: Compares the kernel that serves an array of this dtype with the portable path.
    compare: Callable[[Array], None]


def _dense(dtype: str) -> Iterator[Family]:
    samples = [(PINV, Sizes(3, 2, 2)), (PINV, Sizes(300, 9, 9))]
    for operation in (SOLVE_TALL, SOLVE_WIDE, GRADIENT):
        samples += [(operation, Sizes(3, 2, 1)), (operation, Sizes(600, 9, 2))]
    for operation, sizes in sorted(samples):
        tier = tier_for(operation, sizes, np.dtype(dtype).itemsize, _SHARED_LIMIT)
        assert tier is not None
        yield Family(
            tier.source, dtype, tier.shared_bytes, partial(_kernels.compare, operation, sizes)
        )


def _families(dtype: str) -> list[Family]:
    checks = {"sketch": _signs.compare, "graph": _panels.compare}
    others = [Family(source_of(x, dtype == "float32"), dtype, 0, f) for x, f in checks.items()]
    return [*_dense(dtype), *others]


def families() -> list[Family]:
    return _families("float32") + _families("float64")


def one_precision_each() -> list[Family]:
    """Each family once, in float32 and float64 by turns, which halves the time to compile."""
    everything = families()
    half = len(everything) // 2
    return [everything[i + half * (i // 2 % 2)] for i in range(half)]
