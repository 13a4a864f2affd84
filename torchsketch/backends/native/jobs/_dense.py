"""Lays out a call for the dense kernels. kernels/dense/job.h defines the operations and slots."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

PINV, SOLVE_TALL, SOLVE_WIDE, GRADIENT = range(4)
MATRIX, LONG_SIDE, SHORT_SIDE, WEIGHTS, RIDGE, RTOL, ATOL = range(7)
MATRIX_OUT, LONG_OUT, SHORT_OUT, WEIGHTS_OUT, RESIDUAL_OUT, IMAGE_OUT, DUAL_OUT = range(7, 14)
SCRATCH, RIDGE_OUT, RESIDUALS, RANK = range(14, 18)

#: The algorithms that take such jobs. Only "qr" has a CUDA driver.
Algorithm: TypeAlias = Literal["qr", "gram", "gram in double", "inverse"]

#: "gradients" is a fused backward pass. "solves" is what the derivative rules are written in.
Task: TypeAlias = Literal["pinv", "lstsq", "gradients", "solves"]

_HEADER = struct.Struct(f"8q2d{3 * RANK}q")
ADDRESSES = struct.Struct(f"{RANK + 1}Q")


class Sizes(NamedTuple):
    """One item in its tall orientation."""

    rows: int
    columns: int
    nrhs: int


class Rounding(NamedTuple):
    """What the precision of the entries implies."""

    default_rtol: float
    entry_eps: float


class Mode(NamedTuple):
    """How a kernel is to take a job."""

    #: Only the items that the kernel before it declined.
    resumes: bool
    #: With sums in double precision.
    widens: bool
    #: 0 for real entries; 1 for complex ones, or -1 if they are to be conjugated.
    imaginary: int
    #: Only the kernels themselves set this, for the real form that they make of a complex job.
    paired: bool = False


class Placement(NamedTuple):
    """An array in a slot. After the batch axes it has two axes, one (its rows) or none."""

    slot: int
    shape: tuple[int, ...]
    #: In entries; None if contiguous.
    strides: Sequence[int] | None = None
    transposed: bool = False


def item_stride(batch: Sequence[int], strides: Sequence[int]) -> int | None:
    """The one stride that walks the whole batch, if there is one."""
    axes = [(length, stride) for length, stride in zip(batch, strides, strict=False) if length != 1]
    if any(outer != length * inner for (_, outer), (length, inner) in pairwise(axes)):
        return None
    return axes[-1][1] if axes else 0


def job_header(
    batch: Sequence[int],
    sizes: Sizes,
    mode: Mode,
    rounding: Rounding,
    operands: Sequence[Placement],
) -> bytes:
    """A job up to its addresses."""
    fields: list[int | None] = [0] * (3 * RANK)
    for slot, shape, strides, transposed in operands:
        if slot == RANK:
            continue
        if strides is None:
            strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        row, column = (*strides[len(batch) :], 0, 0)[:2]
        core = (column, row) if transposed else (row, column)
        fields[3 * slot : 3 * slot + 3] = item_stride(batch, strides), *core
    return _HEADER.pack(math.prod(batch), *sizes, *mode, *rounding, *fields)
