"""Batch axes: broadcasting them, and working on some of their items."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchsketch._core._dispatch import backend_of
from torchsketch._core._types import Array

# LAPACK takes up to about a tenth of a second for an SVD of this many multiply-adds, and as long
# for each matrix as for the second number.
_MOST_SLICE_WORK, _WORK_OF_ANY_MATRIX = 1e8, 4000


def common_batch(**shapes: Sequence[int]) -> tuple[int, ...]:
    """Return the broadcast of the named arguments' batch shapes."""
    batch: tuple[int, ...] = ()
    seen: list[str] = []
    for name, given in shapes.items():
        shape = tuple(given)
        if seen and shape != batch:
            length = max(len(shape), len(batch))
            ours, theirs = (
                (1,) * (length - len(batch)) + batch,
                (1,) * (length - len(shape)) + shape,
            )
            if any(a != b and a != 1 and b != 1 for a, b in zip(ours, theirs, strict=True)):
                raise ValueError(
                    f"{name} has batch shape {shape}, which does not broadcast with {batch} of "
                    f"{' and '.join(seen)}; make each leading axis equal, or 1"
                )
            shape = tuple([b if a == 1 else a for a, b in zip(ours, theirs, strict=True)])
        batch = shape
        seen.append(name)
    return batch


def expand(x: Any, batch: tuple[int, ...], core_axes: int) -> Any:
    """`x` with the batch shape in front of its last `core_axes` axes. None stays None."""
    if x is None:
        return None
    shape = batch + tuple(x.shape[x.ndim - core_axes :])
    return x if tuple(x.shape) == shape else backend_of(x).broadcast_to(x, shape)


def first_index(mask: Array) -> tuple[int, ...]:
    return tuple(int(i) for i in np.argwhere(backend_of(mask).to_host(mask))[0])


def may_hold(mask: Array) -> bool:
    """Return whether work for the items of a mask is needed. A device is not waited for to tell."""
    backend = backend_of(mask)
    return not backend.is_readable(mask) or bool(backend.xp.any(mask))


def replace_items(x: Array, mask: Array, value: Array | float) -> Array:
    """`value` for the items of `mask` and `x` for the others, without a pass if there are none."""
    backend = backend_of(x)
    if not may_hold(mask):
        return x
    value = backend.full((), value, x) if isinstance(value, (int, float)) else value
    return backend.xp.where(mask[(..., *[None] * (x.ndim - mask.ndim))], value, x)


def in_slices(compute: Callable[[Callable[[Any], Any]], Sequence[Any]], A: Array) -> Sequence[Any]:
    """Run `compute` on slices of a long batch, as Ctrl-C cannot stop a call of the host's LAPACK.

    `compute` takes the function that cuts the slice out of an array with the batch shape of A.
    """
    backend, batch, (min_dim, max_dim) = backend_of(A), A.shape[:-2], sorted(A.shape[-2:])
    work = math.prod(batch) * (max_dim * min_dim * (min_dim + 32) + _WORK_OF_ANY_MATRIX)
    if work <= _MOST_SLICE_WORK or math.prod(batch) == 1 or not backend.is_readable(A):
        return compute(lambda x: x)
    length = max(batch)
    axis, step = batch.index(length), max(int(length * _MOST_SLICE_WORK / work), 1)
    slices = [
        (*[slice(None)] * axis, slice(start, min(start + step, length)), ...)
        for start in range(0, length, step)
    ]
    parts = [compute(operator.itemgetter(index)) for index in slices]
    return [backend.xp.concat(outputs, axis=axis) for outputs in zip(*parts, strict=True)]


class Items:
    """Some items of a batch, to be worked on apart from the others. It reads the mask."""

    def __init__(self, mask: Array) -> None:
        self._mask, self._xp = mask, backend_of(mask).xp
        self._places = self._xp.nonzero(self._xp.reshape(mask, (-1,)))[0]
        self.count = int(self._places.shape[0])
        self.are_all = self.count == math.prod(mask.shape)

    def _flat(self, x: Array) -> Array:
        return self._xp.reshape(x, (math.prod(self._mask.shape), *x.shape[self._mask.ndim :]))

    def of(self, x: Array) -> Array:
        """These items of `x`, along one axis."""
        return self._flat(x) if self.are_all else self._xp.take(self._flat(x), self._places, axis=0)

    def merged(self, x: Any, selected: Array) -> Array:
        """`x` with `selected` in the place of these items. It may overwrite `x`."""
        xp, shape = self._xp, (*self._mask.shape, *selected.shape[1:])
        if self.are_all:
            return xp.reshape(selected, shape)
        if backend_of(x).place(x) != "unknown":
            x[self._mask] = selected
            return x
        places = xp.cumulative_sum(xp.astype(self._flat(self._mask), xp.int64)) - 1
        spread = xp.take(selected, xp.clip(places, 0, None), axis=0)
        return replace_items(x, self._mask, xp.reshape(spread, shape))
