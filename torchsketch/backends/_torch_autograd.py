"""Makes every primitive work with autograd, torch.func and torch.compile.

Two custom operators hide a primitive's forward and fused backward passes from tracers. They sit
inside an autograd.Function, because a bare custom operator gives silent zeros in forward mode.
Plain eager calls skip both, which would cost more than a small batch does.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch._C import _functorch
from torch.autograd import forward_ad

from torchsketch.backends._base import Array, Backend
from torchsketch.backends._primitive import PRIMITIVES, Call, Primitive

_backend: Backend
_PLAIN_TYPES = (torch.Tensor, torch.nn.Parameter)


def bind(backend: Backend) -> None:
    global _backend
    _backend = backend


def _is_transformed() -> bool:
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def _is_wrapped(x: Array) -> bool:
    return _functorch.is_functorch_wrapped_tensor(x) or _functorch.is_legacy_batchedtensor(x)


def is_eager(tensors: Sequence[Array]) -> bool:
    """Whether these are ordinary tensors in memory, with no tracer or transform watching."""
    if _is_transformed() or torch._C._len_torch_dispatch_stack() or torch._C._is_tracing():
        return False
    for x in tensors:
        if x is not None and (type(x) not in _PLAIN_TYPES or x.is_meta or _is_wrapped(x)):
            return False
    return True


def is_recorded(tensors: Sequence[Array]) -> bool:
    for x in tensors:
        if x is not None and x.requires_grad:
            return torch.is_grad_enabled()
    return False


def _gradients(
    name: str, tensors: Sequence[Array], settings: Sequence[int], needs: Sequence[bool]
) -> Sequence[Array]:
    """The backward pass of last order. `tensors` holds operands, outputs and cotangents."""
    primitive, count = PRIMITIVES[name], len(needs)
    middle = (count + len(tensors)) // 2
    call = Call(_backend, tensors[:count], settings, tensors[count:middle])
    fused = primitive.fused_vjp and primitive.fused_vjp(call, tensors[middle:], needs)
    return fused or primitive.vjp(call, tensors[middle:], needs)


def _own(x: Array) -> Array:
    """The fresh, contiguous tensor that an operator's fake implementation promised."""
    plain = x.is_contiguous() and not x._is_view() and not x.is_conj()
    return x if plain else x.clone(memory_format=torch.contiguous_format)


@torch.library.custom_op("torchsketch::forward", mutates_args=())
def _forward_op(
    name: str, operands: list[torch.Tensor | None], settings: list[int]
) -> list[torch.Tensor]:
    return [_own(x) for x in PRIMITIVES[name].forward(Call(_backend, operands, settings))]


@_forward_op.register_fake
def _(name: str, operands: list[Array], settings: list[int]) -> list[torch.Tensor]:
    outputs = PRIMITIVES[name].describe(Call(_backend, operands, settings))
    return [operands[0].new_empty(shape, dtype=dtype) for shape, dtype in outputs]


@torch.library.custom_op("torchsketch::backward", mutates_args=())
def _backward_op(
    name: str, tensors: list[torch.Tensor | None], settings: list[int], needs: list[bool]
) -> list[torch.Tensor]:
    gradients = _gradients(name, tensors, settings, needs)
    return [
        _own(torch.zeros_like(x) if gradient is None else gradient)
        for x, gradient, needed in zip(tensors, gradients, needs, strict=False)
        if needed and x is not None
    ]


@_backward_op.register_fake
def _(name: str, tensors: list[Array], settings: list[int], needs: list[bool]) -> list[Array]:
    return [x.new_empty(x.shape) for x, needed in zip(tensors, needs, strict=False) if needed]


def _is_inexact(x: Array) -> bool:
    return bool(x.is_floating_point() or x.is_complex())


def _remember(ctx: Any, inputs: Sequence[Any], outputs: Sequence[Array]) -> None:
    ctx.primitive_name, ctx.settings, *operands = inputs
    ctx.count = len(operands)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*operands, *outputs)


def _backward(ctx: Any, *cotangents: Array) -> Any:
    name, saved, needs = ctx.primitive_name, ctx.saved_tensors, ctx.needs_input_grad[2:]
    if all(x is None for x in cotangents):
        return (None,) * (2 + ctx.count)
    tensors = [*saved, *cotangents]
    if not torch.is_grad_enabled():
        if is_eager(tensors):
            return None, None, *_gradients(name, tensors, ctx.settings, needs)
        if not _is_transformed() and not any(x is not None and _is_wrapped(x) for x in tensors):
            found = iter(_backward_op(name, tensors, list(ctx.settings), list(needs)))
            return None, None, *(next(found) if needed else None for needed in needs)
    call = Call(_backend, saved[: ctx.count], ctx.settings, saved[ctx.count :])
    return None, None, *PRIMITIVES[name].vjp(call, cotangents, needs)


class _Eager(torch.autograd.Function):
    """Reverse mode alone. Without `setup_context`, torch does not inspect a signature per call."""

    @staticmethod
    def forward(ctx: Any, name: str, settings: Sequence[int], *operands: Array) -> Any:
        outputs = PRIMITIVES[name].forward(Call(_backend, operands, settings))
        # torch refuses in-place changes to outputs that are views.
        outputs = [x.detach() if x._is_view() else x for x in outputs]
        _remember(ctx, (name, settings, *operands), outputs)
        return tuple(outputs)

    backward = staticmethod(_backward)


class _Traceable(torch.autograd.Function):
    @staticmethod
    def forward(name: str, settings: Sequence[int], *operands: Array) -> Any:
        return tuple(_forward_op(name, list(operands), list(settings)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Sequence[Array]) -> None:
        _remember(ctx, inputs, output)
        ctx.save_for_forward(*inputs[2:], *output)

    backward = staticmethod(_backward)

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Any:
        # torch turns forward gradients off here, which makes an enclosing forward pass see zero.
        # With them back on, the saved tensors must first lose the tangents of this level.
        saved = [x if x is None else forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors]
        call = Call(_backend, saved[: ctx.count], ctx.settings, saved[ctx.count :])
        with forward_ad._set_fwd_grad_enabled(True):
            results = PRIMITIVES[ctx.primitive_name].jvp(call, tangents[2:])
        return tuple(
            torch.zeros_like(output) if tangent is None and _is_inexact(output) else tangent
            for tangent, output in zip(results, call.outputs, strict=True)
        )

    @staticmethod
    def vmap(
        info: Any, in_dims: Sequence[Any], name: str, settings: Sequence[int], *operands: Array
    ) -> Any:
        def lead(x: Array, dim: int | None) -> Array:
            if x is None:
                return None
            return x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)

        outputs = _Traceable.apply(name, settings, *map(lead, operands, in_dims[2:]))
        return outputs, (0,) * len(outputs)


def traceable(name: str, settings: Sequence[int], *operands: Array) -> Any:
    return _Traceable.apply(name, settings, *operands)


def apply(
    primitive: Primitive, operands: Sequence[Array], settings: Sequence[int]
) -> Sequence[Array]:
    record: Callable[..., Sequence[Array]] = traceable
    if torch.compiler.is_compiling():
        import torchsketch.backends._torch_compile  # noqa: F401
    elif is_eager(operands):
        if not is_recorded(operands):
            return primitive.forward(Call(_backend, operands, settings))
        record = _Eager.apply
    return record(primitive.name, tuple(settings), *operands)
