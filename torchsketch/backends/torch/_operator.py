"""The operator by which tracers and dispatch modes see every primitive.

Its arguments hold all that the primitive needs, so a stored program runs in any process.
`_autograd.py` gives it its derivatives.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from torchsketch._core import PRIMITIVES, Arrays, Call, Context, Primitive
from torchsketch.backends.torch._internals import is_view

LIBRARY = torch.library.Library("torchsketch", "FRAGMENT")
#: It keeps `torch.compile(mode="reduce-overhead")` from capturing an operator in a CUDA graph.
READS_ON_HOST = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []
#: The two are the same but for that tag. A call becomes the second once it is known to suit it.
OPERATORS = {"call": READS_ON_HOST, "call_on_device": []}


def through_operator(name: str, call: Call, *, on_device: bool = False) -> Arrays:
    tensors = [x for x in call.operands if x is not None]
    # torch 2.5 would export the result of from_numpy without its values.
    convert: Any = torch.from_numpy if torch.compiler.is_dynamo_compiling() else torch.tensor
    tensors += [x if torch.is_tensor(x) else convert(x) for x in call.context.arrays or ()]
    present = [int(x is not None) for x in call.operands]
    settings = [int(x) if isinstance(x, bool) else x for x in call.settings]
    operator = torch.ops.torchsketch.call_on_device if on_device else torch.ops.torchsketch.call
    return operator.default(name, tensors, present, settings)


def stays_on_device(primitive: Primitive, call: Call) -> bool:
    return call.operands[0].is_cuda and not torch.version.hip and primitive.stays_on_device(call)


def unpacked(
    name: str, tensors: Arrays, present: Sequence[int], settings: Sequence[int]
) -> tuple[Primitive, Call]:
    """Return the primitive and the call that `through_operator` packed."""
    if name not in PRIMITIVES:
        raise RuntimeError(f"this program calls {name!r}, which needs a later torchsketch")
    primitive, rest = PRIMITIVES[name], iter(tensors)
    operands = [next(rest) if is_present else None for is_present in present]
    return primitive, Call(operands, primitive.settings(*settings), Context(list(rest)))


def fresh(x: Any) -> Any:
    """The contiguous tensor with memory of its own that the operator's description promises."""
    is_plain = x.is_contiguous() and not is_view(x) and not x.is_conj()
    return x if is_plain else x.clone(memory_format=torch.contiguous_format)


def _compute(*arguments: Any) -> list[Any]:
    primitive, call = unpacked(*arguments)
    with torch.no_grad():
        return [fresh(x) for x in primitive.forward(call)]


def _describe(*arguments: Any) -> list[Any]:
    primitive, call = unpacked(*arguments)
    return [call.operands[0].new_empty(x, dtype=dtype) for x, dtype in primitive.describe(call)]


for _name, _tags in OPERATORS.items():
    # `tensors` holds the operands that are `present`, and then the arrays of the context.
    LIBRARY.define(
        f"{_name}(str name, Tensor[] tensors, int[] present, SymInt[] settings) -> Tensor[]",
        tags=[torch.Tag.pt2_compliant_tag, *_tags],
    )
    LIBRARY.impl(_name, _compute, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchsketch::{_name}", _describe, lib=LIBRARY)
