"""A sample of every kernel family, for the doctor to compile and to check."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from torchsketch._core import Array
from torchsketch.backends.native import (
    GRADIENT,
    PINV,
    SOLVE_TALL,
    SOLVE_WIDE,
    Sizes,
    compare_sketch_kernel,
    source_of,
)
from torchsketch.backends.native.cuda import Source, tier_for
from torchsketch.graph.iterative import compare_graph_kernel
from torchsketch.linalg import compare_dense_kernel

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
            tier.source, dtype, tier.shared_bytes, partial(compare_dense_kernel, operation, sizes)
        )


def _families(dtype: str) -> list[Family]:
    checks = {"sketch": compare_sketch_kernel, "graph": compare_graph_kernel}
    others = [Family(source_of(x, dtype == "float32"), dtype, 0, f) for x, f in checks.items()]
    return [*_dense(dtype), *others]


def families() -> list[Family]:
    return _families("float32") + _families("float64")


def one_precision_each() -> list[Family]:
    """Each family once, in float32 and float64 by turns, which halves the time to compile."""
    everything = families()
    half = len(everything) // 2
    return [everything[i + half * (i // 2 % 2)] for i in range(half)]
