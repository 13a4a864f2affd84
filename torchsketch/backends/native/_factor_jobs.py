"""Lays out the job of a decomposition, for `run_dense`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchsketch._core import Array, Arrays, backend_of
from torchsketch.backends.native._dense_kernels import Compare
from torchsketch.backends.native.jobs import (
    COMPLEX_SLOTS,
    Algorithm,
    Factoring,
    FactorSlot,
    Job,
    Mode,
    Operands,
    Placement,
    Rounding,
    Sizes,
    Strides,
    strides_by_slot,
)

_WIDE = {Factoring.QR: Factoring.WIDE_QR, Factoring.SVD: Factoring.WIDE_SVD}


class FactorRequest(NamedTuple):
    """The arrays are A and the weights, or for a gradient those of the input slots in order.

    The results are those of the public function. Only QR, SVD and NULL_VECTOR take a wide A.
    """

    operation: Factoring
    #: What CUDA kernels must pass before their first use.
    compare: Compare
    #: Whether an SVD has its vectors, whether V and the values follow a polar factor or a null
    #: vector, and whether the gradient in the weights follows that in A.
    is_whole: bool = True
    #: As in Mode.
    by_batch: bool = False
    #: Whether the kernel is the route for a matrix of this shape, dtype and device.
    suits: Callable[[Factoring, Array], bool] = lambda operation, A: True

    def algorithms(self, arrays: Arrays) -> Sequence[Algorithm]:
        return ("factors",) if self.suits(self.operation, arrays[0]) else ()

    def _results(self, A: Array) -> list[Placement]:
        *batch, m, n = A.shape
        k, operation, slots = min(m, n), self.operation, FactorSlot
        like_A, V = (
            Placement(slots.LEFT_OUT, (*batch, m, n)),
            Placement(slots.RIGHT_OUT, (*batch, n, n)),
        )
        values = Placement(slots.VALUES_OUT, (*batch, k if operation in _WIDE else n))
        if operation.is_gradient:
            has_weights = operation is Factoring.NULL_GRADIENT and self.is_whole
            return [like_A, *[Placement(slots.WEIGHTS_BAR, (*batch, m))] * has_weights]
        if operation is Factoring.EIGH:
            return [values, V]
        if operation not in _WIDE:
            is_vector = operation is Factoring.NULL_VECTOR
            result = Placement(slots.VECTOR_OUT, (*batch, n)) if is_vector else like_A
            return [result, V, values] if self.is_whole else [result]
        first, last = (
            (slots.RIGHT_OUT, slots.LEFT_OUT) if m < n else (slots.LEFT_OUT, slots.RIGHT_OUT)
        )
        left, right = (
            Placement(first, (*batch, m, k)),
            Placement(last, (*batch, k, n), transposed=True),
        )
        if operation is Factoring.QR:
            return [left, right]
        return [left, values, right] if self.is_whole else [values]

    def job(self, arrays: Arrays) -> tuple[Job, Operands]:
        """For arrays whose batch axes one stride walks."""
        A, backend = arrays[0], backend_of(arrays[0])
        *batch, m, n = A.shape
        flips, is_complex = m < n and self.operation in _WIDE, backend.is_complex(A)
        slots = (
            range(len(arrays))
            if self.operation.is_gradient
            else (FactorSlot.GIVEN, FactorSlot.ROW_WEIGHTS)
        )
        inputs = {
            position: Placement(slot, tuple(x.shape), backend.strides(x), flips)
            for position, (x, slot) in enumerate(zip(arrays, slots, strict=False))
            if x is not None
        }
        outputs = self._results(A)
        strides = strides_by_slot(batch, [*inputs.values(), *outputs])
        for slot in set(COMPLEX_SLOTS) & set(strides) if is_complex else ():
            strides[slot] = strides[slot + 1] = Strides(*(2 * x for x in strides[slot]))
        job = Job(
            _WIDE[self.operation] if flips else self.operation,
            math.prod(batch),
            Sizes(n, m, m) if flips else Sizes(m, n, n),
            Mode(imaginary=is_complex, by_batch=self.by_batch),
            Rounding(0, 0),
            strides,
        )
        real = backend.real_dtype(A.dtype)
        return job, Operands(
            [(position, x.slot) for position, x in inputs.items()],
            [
                (
                    x.slot,
                    backend.allocator(x.shape, A, A.dtype if x.slot in COMPLEX_SLOTS else real),
                )
                for x in outputs
            ],
        )
