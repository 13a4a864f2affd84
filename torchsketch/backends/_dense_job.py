"""The Python side of kernels/dense/job.h, which defines the operations and the operands."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import NamedTuple

from torchsketch.backends._base import Array, Backend

PINV, SOLVE_TALL, SOLVE_WIDE, GRADIENT = range(4)
(
    MATRIX,
    LONG_SIDE,
    SHORT_SIDE,
    WEIGHTS,
    RIDGE,
    RTOL,
    ATOL,
    MATRIX_OUT,
    LONG_OUT,
    SHORT_OUT,
    WEIGHTS_OUT,
    RIDGE_OUT,
    RESIDUALS,
) = range(13)

_LAYOUT = struct.Struct("4qdQ" + "Q3q" * 13)


class Sizes(NamedTuple):
    """One item in its tall orientation."""

    rows: int
    columns: int
    sides: int


class DenseJob:
    """Collects the operands of one kernel call, which all have the batch shape `batch`."""

    def __init__(self, backend: Backend, batch: Sequence[int], sizes: Sizes) -> None:
        self.backend, self.batch, self.sizes = backend, batch, sizes
        self.count = 1
        for length in batch:
            self.count *= length
        self._fields = [0] * (4 * 13)
        self._alive: list[Array] = []

    def _item_stride(self, strides: Sequence[int]) -> int | None:
        """The one stride that walks the whole batch, if there is one."""
        step, span = None, 0
        for axis in range(len(self.batch) - 1, -1, -1):
            if self.batch[axis] == 1:
                continue
            if step is None:
                step = strides[axis]
            elif strides[axis] != span:
                return None
            span = strides[axis] * self.batch[axis]
        return step or 0

    def put(self, slot: int, x: Array, *, transposed: bool = False) -> None:
        """Sets an operand. After the batch axes it has two axes, one (its rows) or none."""
        if x is None:
            return
        backend, lead = self.backend, len(self.batch)
        if slot < MATRIX_OUT:
            x = backend.addressable(x)
        address, strides = backend.layout(x)
        item = strides[0] if lead == 1 else self._item_stride(strides)
        if item is None:
            x, lead = backend.xp.reshape(x, (self.count, *x.shape[lead:])), 1
            address, strides = backend.layout(x)
            item = strides[0]
        row, column = (*strides[lead:], 0, 0)[:2]
        self._fields[4 * slot : 4 * slot + 4] = (
            (address, item, column, row) if transposed else (address, item, row, column)
        )
        self._alive.append(x)

    def pack(self, default_rtol: float, rank: Array = None) -> bytes:
        address = 0 if rank is None else self.backend.layout(rank)[0]
        return _LAYOUT.pack(self.count, *self.sizes, default_rtol, address, *self._fields)
