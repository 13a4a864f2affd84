"""The operators that programs exported by version 0.1 call.

They stand for today's operator, so those programs have their derivatives too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchsketch._core import NO_CONTEXT, PRIMITIVES, Arrays, Call, Primitive, zeros_like
from torchsketch.backends.torch._internals import serve_functorch
from torchsketch.backends.torch._operator import LIBRARY, through_operator

LIBRARY.define("forward(str name, Tensor?[] operands, SymInt[] settings) -> Tensor[]")
LIBRARY.define("backward(str name, Tensor?[] tensors, SymInt[] settings, bool[] needs) -> Tensor[]")
# These named a Python object by a number that meant something only in the exporting process.
_INCOMPLETE = ("graph_value", "graph_pullback", "graph_solve")


def _primitive_named(name: str) -> Primitive:
    if name in _INCOMPLETE:
        raise RuntimeError(
            "this program was exported by torchsketch 0.1, which left the graph's edges out of it; "
            "export the module again"
        )
    return PRIMITIVES[name]


def _forward(name: str, operands: Arrays, settings: Sequence[int]) -> list[Any]:
    return list(through_operator(_primitive_named(name).name, Call(operands, settings, NO_CONTEXT)))


def _backward(
    name: str, tensors: Arrays, settings: Sequence[int], needs: Sequence[bool]
) -> list[Any]:
    primitive, count = _primitive_named(name), len(needs)
    middle = (count + len(tensors)) // 2
    call = Call(tensors[:count], primitive.settings(*settings), NO_CONTEXT, tensors[count:middle])
    gradients = primitive.vjp(call, tensors[middle:], needs)
    return [
        zeros_like(x) if gradient is None else gradient
        for x, gradient, needed in zip(call.operands, gradients, needs, strict=True)
        if needed
    ]


for _name, _kernel in (("forward", _forward), ("backward", _backward)):
    LIBRARY.impl(_name, _kernel, "CompositeImplicitAutograd")
    serve_functorch(LIBRARY, _name, _kernel)
