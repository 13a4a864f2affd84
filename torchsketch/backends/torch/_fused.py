"""A fused backward pass as a primitive of its own, so that a compiled one is as fast as ever."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchsketch._core import NO_CONTEXT, PRIMITIVES, Arrays, Call, Layouts, Primitive, refusing
from torchsketch.backends.torch._operator import through_operator


class _Settings(NamedTuple):
    """The numbers that stand before the settings of the primitive that is differentiated."""

    #: Its number, how many operands it has, and a bit for each that needs a gradient.
    which: int
    operands: int
    needed: int


def _unpacked(call: Call) -> tuple[Primitive, Call, Arrays, list[bool]]:
    """Return the call of a backward pass from operands, outputs and as many cotangents."""
    length, tensors = len(_Settings._fields), call.operands
    own = _Settings(*call.settings[:length])
    (primitive,) = (x for x in PRIMITIVES.values() if x.number == own.which)
    middle = (own.operands + len(tensors)) // 2
    settings = primitive.settings(*call.settings[length:])
    inner = Call(tensors[: own.operands], settings, NO_CONTEXT, tensors[own.operands : middle])
    needs = [bool(own.needed >> place & 1) for place in range(own.operands)]
    return primitive, inner, tensors[middle:], needs


def _forward(call: Call) -> Arrays:
    primitive, inner, cotangents, needs = _unpacked(call)
    gradients = (primitive.fused_vjp or primitive.vjp)(inner, cotangents, needs)
    return [
        torch.zeros_like(x) if gradient is None else gradient
        for x, gradient, needed in zip(inner.operands, gradients, needs, strict=True)
        if needed
    ]


def _describe(call: Call) -> Layouts:
    _, inner, _, needs = _unpacked(call)
    return [(x.shape, x.dtype) for x, needed in zip(inner.operands, needs, strict=True) if needed]


def _stays_on_device(call: Call) -> bool:
    """Kernels take a real backward pass wherever they took the forward one."""
    primitive, inner, _, _ = _unpacked(call)
    return not inner.operands[0].is_complex() and primitive.stays_on_device(inner)


_refuse = refusing(
    "this backward pass was traced without create_graph=True, so it has no derivatives; "
    "trace it again with that, or with torch.func"
)
_GRADIENTS = Primitive(
    "gradients",
    _forward,
    _describe,
    _refuse,
    _refuse,
    settings=lambda *numbers: numbers,
    stays_on_device=_stays_on_device,
)


def fused_gradients(
    primitive: Primitive, call: Call, cotangents: Arrays, needs: Sequence[bool]
) -> Arrays:
    """What `primitive.fused_vjp` gives, through the operator."""
    needed = sum(1 << place for place, is_needed in enumerate(needs) if is_needed)
    own = _Settings(primitive.number or 0, len(needs), needed)
    tensors = [*call.operands, *call.outputs, *cotangents]
    gradients = iter(
        through_operator(_GRADIENTS.name, Call(tensors, (*own, *call.settings), NO_CONTEXT))
    )
    return [next(gradients) if is_needed else None for is_needed in needs]
