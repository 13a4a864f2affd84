"""The operations and slots of the decompositions, as in kernels/factors/job.h."""

from __future__ import annotations

from enum import IntEnum


class Factoring(IntEnum):
    QR = 0
    WIDE_QR = 1
    SVD = 2
    WIDE_SVD = 3
    EIGH = 4
    POLAR = 5
    ROTATION = 6
    NULL_VECTOR = 7
    SVD_GRADIENT = 8
    POLAR_GRADIENT = 9
    NULL_GRADIENT = 10
    EIGH_GRADIENT = 11
    QR_GRADIENT = 12

    @property
    def is_gradient(self) -> bool:
        return self >= Factoring.SVD_GRADIENT


class FactorSlot(IntEnum):
    GIVEN = 0
    LEFT_BAR = 1
    ROW_WEIGHTS = 2
    RIGHT = 3
    RIGHT_BAR = 4
    VALUES = 5
    VALUES_BAR = 6
    LEFT_OUT = 7
    RIGHT_OUT = 9
    VECTOR_OUT = 11
    VALUES_OUT = 13
    WEIGHTS_BAR = 14


#: For a complex matrix, the slot after each of these has the imaginary parts.
COMPLEX_SLOTS = FactorSlot.GIVEN, FactorSlot.LEFT_OUT, FactorSlot.RIGHT_OUT, FactorSlot.VECTOR_OUT


def entries_in(slot: int, rows: int, columns: int) -> int:
    """Of one item's operand."""
    if slot in (
        FactorSlot.GIVEN,
        FactorSlot.LEFT_BAR,
        FactorSlot.LEFT_OUT,
        FactorSlot.LEFT_OUT + 1,
    ):
        return rows * columns
    if slot in (
        FactorSlot.RIGHT,
        FactorSlot.RIGHT_BAR,
        FactorSlot.RIGHT_OUT,
        FactorSlot.RIGHT_OUT + 1,
    ):
        return columns * columns
    return rows if slot in (FactorSlot.ROW_WEIGHTS, FactorSlot.WEIGHTS_BAR) else columns
