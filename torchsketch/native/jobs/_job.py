"""The job of a dense kernel: sizes and strides, as kernels/dense/job.h declares them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypeAlias

from torchsketch._core import Array, backend_of, default_rtol, entry_eps
from torchsketch.native.jobs._declarations import declared_enum, declared_struct

#: The operations of the kernels that solve, and the places of their operands in a job.
Solving, Slot = (declared_enum("dense/job.h", x) for x in ("Operation", "Slot"))
#: The same for the kernels that decompose.
Factoring, FactorSlot = (declared_enum("factors/job.h", x) for x in ("Factoring", "FactorSlot"))
Slot.RANK = Slot.SLOTS
#: For a complex matrix, the slot after each of these has the imaginary parts.
COMPLEX_SLOTS = FactorSlot.GIVEN, FactorSlot.LEFT_OUT, FactorSlot.RIGHT_OUT, FactorSlot.VECTOR_OUT

#: The CPU has the first five, and CUDA all but the first two. Only "lanes" and "general" decompose.
#: "own kernels" is none by itself, but has those after it compiled for the job's shape.
Algorithm: TypeAlias = Literal[
    "inverse",
    "lanes",
    "gram",
    "gram in double",
    "general",
    "tree",
    "one matrix",
    "products",
    "own kernels",
]

_JOB = declared_struct("dense/job.h", "Job", kSlots=Slot.SLOTS)
#: Where a packed job has its addresses, one for each slot and then that of the ranks.
FIRST_ADDRESS = _JOB.size - 8 * (Slot.SLOTS + 1)


class Kernel(NamedTuple):
    """Names an operation of the kernels, and says where in its job each array goes."""

    #: A name in `Solving` or `Factoring`.
    code: str
    #: By the name of the array, that of its slot. "GIVEN'" is transposed, and "GIVEN RIGHT" is two.
    slots: Mapping[str, str]


class Sizes(NamedTuple):
    """The sizes of one item as a kernel sees it, which is transposed if it is wide."""

    rows: int
    columns: int
    nrhs: int

    def of(self, slot: int) -> tuple[int, int]:
        """Return the shape of the operand in a `Slot`."""
        rows, columns, nrhs = self
        if slot in (Slot.MATRIX, Slot.MATRIX_OUT, Slot.INVERSE):
            return rows, columns
        if slot in (Slot.LONG_SIDE, Slot.LONG_OUT, Slot.RESIDUAL_OUT, Slot.IMAGE_OUT):
            return rows, nrhs
        if slot in (Slot.SHORT_SIDE, Slot.SHORT_OUT, Slot.DUAL_OUT):
            return columns, nrhs
        if slot in (Slot.WEIGHTS, Slot.WEIGHTS_OUT):
            return rows, 1
        return (
            (columns, columns)
            if slot == Slot.COUPLING_OUT
            else (1, nrhs if slot == Slot.RESIDUALS else 1)
        )


class Mode(NamedTuple):
    """How a kernel is to take a job. The header explains each field."""

    resumes: bool = False
    widens: bool = False
    imaginary: int = 0
    paired: bool = False
    compressed: bool = False
    in_lanes: bool = False


class Strides(NamedTuple):
    """The steps between items, rows and columns, in entries."""

    item: int
    row: int
    column: int


class Job(NamedTuple):
    """All that a kernel is told, except the addresses."""

    #: Whether `operation` is one of `Factoring`, and not of `Solving`.
    decomposes: bool
    operation: int
    batch: int
    sizes: Sizes
    mode: Mode
    #: The default rtol, and the relative rounding error of the entries.
    rounding: tuple[float, float]
    #: By the slot of each operand that is present.
    strides: Mapping[int, Strides]
    #: The entries of one item in all those slots together.
    entries: int
    #: On CUDA, whether kernels may be compiled for its shape.
    specializes: bool = False

    def without(self, slot: int) -> Job:
        if slot not in self.strides:
            return self
        return self._replace(strides={x: y for x, y in self.strides.items() if x != slot})

    def packed(self) -> bytes:
        """Return the struct, with null for every address."""
        fields = [0] * (4 * Slot.SLOTS + 1)
        for slot, strides in self.strides.items():
            if slot != Slot.RANK:
                fields[3 * slot : 3 * slot + 3] = strides
        return _JOB.pack(self.batch, *self.sizes, *self.mode, *self.rounding, *fields)


class Wiring(NamedTuple):
    """How a call finds the arrays of its job."""

    #: The position among the arguments, and the slot, of each input that is present.
    inputs: Sequence[tuple[int, int]]
    #: The position among the results, the slot, and the allocator of each output. One that is not
    #: returned has the position -1.
    outputs: Sequence[tuple[int, int, Callable[[], Array]]]
    result_count: int


def item_stride(batch: Sequence[int], strides: Sequence[int]) -> int | None:
    """Return the one stride that walks the whole batch, or None if there is none."""
    if len(batch) == 1:
        return strides[0] if batch[0] > 1 else 0
    axes = [(length, stride) for length, stride in zip(batch, strides, strict=False) if length != 1]
    if any(outer != length * inner for (_, outer), (length, inner) in pairwise(axes)):
        return None
    return axes[-1][1] if axes else 0


@functools.cache
def slots_named(names: str, decomposes: bool) -> list[tuple[int, bool]]:
    """Return each slot of an entry of `Kernel.slots`, and whether it is transposed."""
    slots = FactorSlot if decomposes else Slot
    return [(getattr(slots, x.rstrip("'")), x.endswith("'")) for x in names.split()]


def lay_out(
    kernel: Kernel, like: Array, operands: Mapping[str, tuple[Any, Any]], single: bool
) -> Job:
    """Return the job on these operands, given by name as their shapes and strides.

    They have the batch shape of the matrix `like`. Strides are None for a contiguous array.
    `single` says that the entries were given in single precision.
    """
    decomposes, batch = hasattr(Factoring, kernel.code), like.shape[:-2]
    is_complex, axes = backend_of(like).is_complex(like), len(batch)
    strides, shapes, entries, is_flipped = {}, {}, 0, False
    for name, (shape, steps) in operands.items():
        rows, columns = (*shape[axes:], 1, 1)[:2]
        if steps is None:
            item, row, column = rows * columns, columns, 1
        else:
            item, (row, column) = item_stride(batch, steps) or 0, (*steps[axes:], 0, 0)[:2]
        if len(shape) < axes + 2:
            row, column = row * (len(shape) > axes), 0
        for slot, is_transposed in slots_named(kernel.slots[name], decomposes):
            shapes[slot] = (columns, rows) if is_transposed else (rows, columns)
            strides[slot] = (
                Strides(item, column, row) if is_transposed else Strides(item, row, column)
            )
            entries += rows * columns * (slot != Slot.RANK)
            is_flipped |= is_transposed and slot == Slot.MATRIX
            if decomposes and is_complex and slot in COMPLEX_SLOTS:
                strides[slot] = strides[slot + 1] = Strides(*(2 * x for x in strides[slot]))
                entries += rows * columns
    rows, columns = shapes[Slot.MATRIX]
    if decomposes:
        code, nrhs, imaginary = getattr(Factoring, kernel.code), columns, int(is_complex)
    else:
        rhs_shape = shapes.get(Slot.LONG_SIDE) or shapes.get(Slot.SHORT_SIDE) or (rows, columns)
        code, nrhs, imaginary = (
            getattr(Solving, kernel.code),
            rhs_shape[1],
            is_complex * (1 - 2 * is_flipped),
        )
        strides[Slot.RANK] = Strides(1, 0, 0)
    rounding = default_rtol(like, single), entry_eps(like, single)
    sizes, mode = Sizes(rows, columns, nrhs), Mode(imaginary=imaginary)
    return Job(decomposes, code, math.prod(batch), sizes, mode, rounding, strides, entries)
