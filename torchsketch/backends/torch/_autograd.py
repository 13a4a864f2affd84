"""Makes every primitive work with autograd, torch.func, tracers and stored programs.

An autograd.Function holds the derivative rules. Plain eager calls use it directly, or nothing at
all. Every other call goes through the operator, which comes back to the Function for its own
derivatives, in both modes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch.autograd import forward_ad

from torchsketch._core import PLAIN_SCALARS, Arrays, Call, Primitive, Step
from torchsketch.backends.torch._fused import fused_gradients
from torchsketch.backends.torch._internals import (
    are_plain,
    below_autograd,
    is_eager,
    is_transformed,
    is_view,
    legacy_vmap_level,
    serve_functorch,
    through_legacy_vmap,
    with_forward_gradients,
)
from torchsketch.backends.torch._operator import (
    LIBRARY,
    OPERATORS,
    fresh,
    stays_on_device,
    through_operator,
    unpacked,
)
from torchsketch.backends.torch._sharding import is_sharded, on_shards


class _PrimitiveStep:
    """A call without its tensors. It is no tuple, so that torch.func does not look inside."""

    numbers: Sequence[int] = ()

    def __init__(self, primitive: Primitive, call: Call) -> None:
        self.primitive, self.settings, self.context = primitive, call.settings, call.context
        self.count = len(call.operands)

    def call(self, tensors: Arrays) -> Call:
        """Takes the operands, and any outputs after them."""
        return Call(tensors[: self.count], self.settings, self.context, tensors[self.count :])

    def run(self, arguments: Arrays) -> Arrays:
        return self.primitive.forward(self.call(arguments))

    def gradients(
        self, saved: Arrays, cotangents: Arrays, needs: tuple[bool, ...], is_final: bool
    ) -> Arrays:
        return pull_back(self.primitive, self.call(saved), cotangents, needs)


def pull_back(
    primitive: Primitive, call: Call, cotangents: Arrays, needs: Sequence[bool]
) -> Arrays:
    """Return the gradients, by the fused rule unless they may be differentiated in turn."""
    if primitive.fused_vjp is not None and not torch.is_grad_enabled():
        tensors = [*call.operands, *call.outputs, *cotangents]
        if is_eager(tensors):
            return primitive.fused_vjp(call, cotangents, needs)
        if not is_transformed() and legacy_vmap_level(tensors) is None:
            return fused_gradients(primitive, call, cotangents, needs)
    return primitive.vjp(call, cotangents, needs)


def _backward(ctx: Any, *cotangents: Any) -> Any:
    saved, needs = ctx.saved_tensors, ctx.needs_input_grad[1:]
    if ctx.step.numbers:
        saved = [ctx.numbers.get(position, x) for position, x in enumerate(saved)]
    for x in cotangents:
        if x is not None:
            return None, *ctx.step.gradients(saved, cotangents, needs, not torch.is_grad_enabled())
    return (None,) * (1 + len(needs))


def _remember(ctx: Any, step: Step, tensors: list[Any]) -> None:
    """Save the arguments and the outputs. Autograd takes only tensors, so numbers go apart."""
    ctx.step, ctx.numbers = step, {}
    for position in step.numbers:
        ctx.numbers[position], tensors[position] = tensors[position], None
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)


class _Eager(torch.autograd.Function):
    """Reverse mode alone. Without `setup_context`, torch does not inspect a signature per call."""

    @staticmethod
    def forward(ctx: Any, step: Step, *arguments: Any) -> Any:
        outputs = step.run(arguments)
        if any(map(is_view, outputs)):  # torch refuses in-place changes to those.
            outputs = [x.detach() for x in outputs]
        _remember(ctx, step, [*arguments, *outputs])
        return tuple(outputs)

    backward = staticmethod(_backward)


# Function.apply only prepares for torch.func, which takes as long as a small solve.
_apply_eagerly = super(torch.autograd.Function, _Eager).apply


def run_step(step: Step, arguments: Arrays) -> Arrays:
    """Run a step on tensors that no tracer follows, and record it if autograd does."""
    for x in arguments:
        if type(x) not in PLAIN_SCALARS and x.requires_grad and torch.is_grad_enabled():
            return _apply_eagerly(step, *arguments)
    return step.run(arguments)


class _Transformable(torch.autograd.Function):
    @staticmethod
    def forward(step: _PrimitiveStep, *operands: Any) -> Any:
        call, guard = step.call(operands), None
        if step.context.arrays is not None and not are_plain(operands):
            guard = below_autograd()
        if guard is None:
            return tuple(map(fresh, step.primitive.forward(call)))
        with guard:
            on_device = stays_on_device(step.primitive, call)
            return tuple(through_operator(step.primitive.name, call, on_device=on_device))

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Arrays) -> None:
        step, *operands = inputs
        _remember(ctx, step, [*operands, *output])
        ctx.save_for_forward(*operands, *output)

    backward = staticmethod(_backward)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        # torch turns forward gradients off here, which makes an enclosing forward pass see zero.
        # With them back on, the saved tensors must first lose the tangents of this level.
        saved = [x if x is None else forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors]
        call = ctx.step.call(saved)
        with with_forward_gradients():
            results = ctx.step.primitive.jvp(call, tangents[1:])
        return tuple(
            torch.zeros_like(output) if tangent is None and _is_inexact(output) else tangent
            for tangent, output in zip(results, call.outputs, strict=True)
        )

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[Any], step: _PrimitiveStep, *operands: Any) -> Any:
        def lead(x: Any, dim: int | None) -> Any:
            if x is None:
                return None
            return x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)

        outputs = _Transformable.apply(step, *map(lead, operands, in_dims[1:]))
        return outputs, (0,) * len(outputs)


def _is_inexact(x: Any) -> bool:
    return bool(x.is_floating_point() or x.is_complex())


def _with_derivatives(*arguments: Any) -> list[Any]:
    primitive, call = unpacked(*arguments)
    return list(_Transformable.apply(_PrimitiveStep(primitive, call), *call.operands))


for _name in OPERATORS:
    LIBRARY.impl(_name, _with_derivatives, "Autograd")
    serve_functorch(LIBRARY, _name, _with_derivatives)


def _on_tensors(primitive: Primitive, call: Call, tensors: Arrays) -> Arrays:
    return apply_primitive(primitive, Call(tensors, call.settings, call.context))


def through_host(function: Callable[[Arrays], Arrays], tensors: Arrays) -> Arrays:
    """For MPS, which has no float64 and few factorizations, and whose QR allocates m x m."""
    results = function([x if x is None else x.cpu() for x in tensors])
    return [x.to(tensors[0].device) for x in results]


def apply_primitive(primitive: Primitive, call: Call) -> Arrays:
    operands = call.operands
    if operands[0].is_mps and call.context.arrays is not None:
        return through_host(partial(_on_tensors, primitive, call), operands)
    if torch.compiler.is_compiling():
        if not any(map(is_sharded, operands)):
            return through_operator(primitive.name, call)
    elif is_eager(operands):
        return run_step(_PrimitiveStep(primitive, call), operands)

    on = partial(_on_tensors, primitive, call)
    if any(map(is_sharded, operands)):
        return on_shards(on, operands, primitive.item_axes)
    if (level := legacy_vmap_level(operands)) is not None:
        return through_legacy_vmap(on, operands, level)
    if call.context.arrays is None or are_plain(operands):
        return _Transformable.apply(_PrimitiveStep(primitive, call), *operands)
    return through_operator(primitive.name, call)
