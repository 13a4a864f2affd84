"""Lays out a call for the dense kernels. kernels/dense/job.h defines the operations and slots."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

from torchsketch._core import Array, Arrays

PINV, SOLVE_TALL, SOLVE_WIDE, GRADIENT, COMPRESS = range(5)
MATRIX, LONG_SIDE, SHORT_SIDE, WEIGHTS, RIDGE, RTOL, ATOL = range(7)
MATRIX_OUT, LONG_OUT, SHORT_OUT, WEIGHTS_OUT, RESIDUAL_OUT, IMAGE_OUT, DUAL_OUT = range(7, 14)
COUPLING_OUT, SCRATCH, RIDGE_OUT, RESIDUALS, RANK = range(14, 19)

#: The algorithms that take such jobs. The CPU has the first five, and CUDA the last five.
#: "factors" has the operations and slots of _factors.py.
Algorithm: TypeAlias = Literal[
    "gram", "inverse", "gram in double", "qr", "factors", "tree", "one matrix"
]

#: "gradients" is a fused backward pass. "solves" is what the derivative rules are written in.
Task: TypeAlias = Literal["pinv", "lstsq", "gradients", "solves"]

_HEADER = struct.Struct(f"10q2d{3 * RANK}q")
ADDRESSES = struct.Struct(f"{RANK + 1}Q")


class Sizes(NamedTuple):
    """One item in its tall orientation."""

    rows: int
    columns: int
    nrhs: int

    def of(self, slot: int) -> tuple[int, int]:
        """The shape of an operand."""
        rows, columns, nrhs = self
        if slot in (MATRIX, MATRIX_OUT):
            return rows, columns
        if slot in (LONG_SIDE, LONG_OUT, RESIDUAL_OUT, IMAGE_OUT):
            return rows, nrhs
        if slot in (SHORT_SIDE, SHORT_OUT, DUAL_OUT):
            return columns, nrhs
        others = {WEIGHTS: (rows, 1), WEIGHTS_OUT: (rows, 1), COUPLING_OUT: (columns, columns)}
        return (1, nrhs) if slot == RESIDUALS else others.get(slot, (1, 1))


class Rounding(NamedTuple):
    """What the precision of the entries implies."""

    default_rtol: float
    entry_eps: float


class Mode(NamedTuple):
    """How a kernel is to take a job."""

    #: Only the items that the kernel before it declined.
    resumes: bool = False
    #: With sums in double precision.
    widens: bool = False
    #: 0 for real entries; 1 for complex ones, or -1 if they are to be conjugated.
    imaginary: int = 0
    #: The matrix is the real form of a complex one.
    paired: bool = False
    #: The matrix stands for a taller one.
    compressed: bool = False
    #: The bits of a decomposition may depend on the size of the batch.
    by_batch: bool = False


class Strides(NamedTuple):
    """In entries."""

    item: int
    row: int
    column: int


class Placement(NamedTuple):
    """An array in a slot. After the batch axes it has two axes, one (its rows) or none."""

    slot: int
    shape: tuple[int, ...]
    #: In entries; None if contiguous.
    strides: Sequence[int] | None = None
    transposed: bool = False


class Operands(NamedTuple):
    """How a call finds its arrays."""

    #: The position among the arguments, and the slot, of each input that is present.
    inputs: Sequence[tuple[int, int]]
    #: The slot of each result, and what makes it.
    outputs: Sequence[tuple[int, Callable[[], Array]]]


#: The results, which end with the rank, and whether any item is left declined.
Outcome: TypeAlias = tuple[Arrays, bool]


def item_stride(batch: Sequence[int], strides: Sequence[int]) -> int | None:
    """The one stride that walks the whole batch, if there is one."""
    axes = [(length, stride) for length, stride in zip(batch, strides, strict=False) if length != 1]
    if any(outer != length * inner for (_, outer), (length, inner) in pairwise(axes)):
        return None
    return axes[-1][1] if axes else 0


def strides_by_slot(batch: Sequence[int], operands: Sequence[Placement]) -> dict[int, Strides]:
    found = {}
    for slot, shape, strides, transposed in operands:
        if strides is None:
            strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        row, column = (*strides[len(batch) :], 0, 0)[:2]
        core = (column, row) if transposed else (row, column)
        found[slot] = Strides(item_stride(batch, strides) or 0, *core)
    return found


class Job(NamedTuple):
    """All but the addresses."""

    operation: int
    batch: int
    sizes: Sizes
    mode: Mode
    rounding: Rounding
    #: Of each operand that is present.
    strides: Mapping[int, Strides]

    def header(self) -> bytes:
        strides = (x for slot in range(RANK) for x in self.strides.get(slot, (0, 0, 0)))
        return _HEADER.pack(self.batch, *self.sizes, *self.mode, *self.rounding, *strides)
