"""Everything that depends on an array library or a device. Private to torchsketch."""

from torchsketch.backends._arrays import (
    adjoint,
    adjoint_times,
    by_parts,
    identity,
    matmul,
    namespace,
    norm,
    outside_of,
    squared_magnitude,
    unit_scale,
)
from torchsketch.backends._base import Array, Backend
from torchsketch.backends._dispatch import backend_of, floating_arrays, on_device_of
from torchsketch.backends._operands import Operand, operand_of
from torchsketch.backends._primitive import Call, Primitive
from torchsketch.backends._selection import KernelWarning

__all__ = [
    "Array",
    "Backend",
    "Call",
    "KernelWarning",
    "Operand",
    "Primitive",
    "adjoint",
    "adjoint_times",
    "backend_of",
    "by_parts",
    "floating_arrays",
    "identity",
    "matmul",
    "namespace",
    "norm",
    "on_device_of",
    "operand_of",
    "outside_of",
    "squared_magnitude",
    "unit_scale",
]
