"""Every private name of torch's that we use.

Each is looked up once. If torch has renamed it, the function here gives the cautious answer, which
costs speed, or says that one feature is lost. No other file may use a private name of torch's.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchsketch._core import Arrays

PLAIN_TYPES = (torch.Tensor, torch.nn.Parameter)
# Legacy vmap allows no deeper nesting.
_MOST_LEGACY_LEVELS = 64


def _find(path: str, fallback: Any = None) -> Any:
    attribute: Any = torch
    for name in path.split("."):
        attribute = getattr(attribute, name, None)
    return fallback if attribute is None else attribute


def _has_no_storage(x: Any) -> bool:
    try:
        x.untyped_storage()
    except (NotImplementedError, RuntimeError):
        return True
    return False


def _unknown(*_: Any) -> bool:
    """Where the question is whether something is watching, the safe answer is yes."""
    return True


_forward_ad = torch.autograd.forward_ad
_functorch_is_active = _find("_C._are_functorch_transforms_active", _unknown)
_dispatch_modes = _find("_C._len_torch_dispatch_stack", _unknown)
_is_functorch_wrapped = _find("_C._functorch.is_functorch_wrapped_tensor", _has_no_storage)
_is_legacy_batched = _find("_C._functorch.is_legacy_batchedtensor")
_add_batch_dim, _remove_batch_dim = _find("_add_batch_dim"), _find("_remove_batch_dim")
_is_jit_tracing = _find("_C._is_tracing", torch.jit.is_tracing)
_get_dispatch_mode, _proxy_key = (
    _find("_C._get_dispatch_mode"),
    _find("_C._TorchDispatchModeKey.PROXY"),
)
_below_autograd = _find("_C._AutoDispatchBelowAutograd")
_set_forward_grad = _find("autograd.forward_ad._set_fwd_grad_enabled")
_running_node = _find("_C._current_autograd_node")
_running_task = _find("_C._current_graph_task_id")
_next_sequence_number = _find("_C._autograd._get_sequence_nr")
is_view: Callable[[Any], bool] = _find("Tensor._is_view", _unknown)


def _is_wrapped(x: Any) -> bool:
    return bool(_is_functorch_wrapped(x) or (_is_legacy_batched and _is_legacy_batched(x)))


def are_plain(tensors: Arrays) -> bool:
    """Return whether these are ordinary tensors in memory, with no tracer or mode watching."""
    if _dispatch_modes() or _is_jit_tracing():
        return False
    for x in tensors:
        if x is not None and (type(x) not in PLAIN_TYPES or x.is_meta or _is_wrapped(x)):
            return False
    return True


def is_transformed() -> bool:
    """Return whether torch.func or forward mode may be at work."""
    return bool(_functorch_is_active()) or getattr(_forward_ad, "_current_level", 0) >= 0


def is_watched() -> bool:
    """Return whether a dispatch mode, a tracer, torch.func or forward mode may be at work."""
    if _dispatch_modes() or _is_jit_tracing() or _functorch_is_active():
        return True
    return getattr(_forward_ad, "_current_level", 0) >= 0


def is_eager(tensors: Arrays) -> bool:
    return not is_transformed() and are_plain(tensors)


def holds_own_memory(x: Any) -> bool:
    """Whether the address of `x` is that of its values: not so for a subclass that wraps others."""
    return type(x).__torch_dispatch__ is torch.Tensor.__torch_dispatch__


def has_values(x: Any) -> bool:
    """Return whether `x` can be read, with no tracer that would take the result for a constant."""
    if x.is_meta or _is_jit_tracing() or _is_wrapped(x):
        return False
    if type(x).__module__.startswith("torch._subclasses"):  # fake and functional tensors
        return False
    return not (_get_dispatch_mode and _proxy_key is not None and _get_dispatch_mode(_proxy_key))


def below_autograd() -> AbstractContextManager[Any] | None:
    """Lets an operator's autograd kernel call the operator again. None if torch has no such way."""
    return _below_autograd and _below_autograd()


def with_forward_gradients() -> AbstractContextManager[Any]:
    if _set_forward_grad is None:
        raise NotImplementedError(
            f"this torchsketch has no forward mode on torch {torch.__version__}; use reverse mode"
        )
    return _set_forward_grad(True)


def serve_functorch(library: Any, name: str, kernel: Callable[..., Any]) -> None:
    """Lets `kernel` see an operator's calls before torch.func does, as a function would."""
    with contextlib.suppress(RuntimeError):
        library.impl(name, kernel, "FuncTorchDynamicLayerFrontMode")


def outside_compiler(function: Callable[..., Any]) -> Callable[..., Any]:
    """Importing the compiler takes seconds, and nothing is being compiled until it is there."""
    is_loaded = "torch._dynamo" in sys.modules or torch.compiler.is_compiling()
    return torch.compiler.disable(function) if is_loaded else function


def legacy_vmap_level(tensors: Arrays) -> int | None:
    """A level at which `is_grads_batched=True` or `vectorize=True` has batched one of these."""
    if not (_is_legacy_batched and _remove_batch_dim and _add_batch_dim):
        return None
    for x in tensors:
        if x is not None and _is_legacy_batched(x):
            levels = range(_MOST_LEGACY_LEVELS)
            return next(level for level in levels if _remove_batch_dim(x, level, 0, 0).shape[0])
    return None


def through_legacy_vmap(
    function: Callable[[Arrays], Arrays], tensors: Arrays, level: int
) -> Arrays:
    """Calls a function of batches with that level as the leading axis of its arguments."""
    size = max(_remove_batch_dim(x, level, 0, 0).shape[0] for x in tensors if x is not None)
    outputs = function([x if x is None else _remove_batch_dim(x, level, size, 0) for x in tensors])
    return [_add_batch_dim(x, 0, level) for x in outputs]


class AutogradPosition(NamedTuple):
    #: In autograd's sequence of nodes: that of the running node, or else of the next one made.
    place: int
    #: The name of the running node, and the number of its backward pass. None outside one.
    node: str | None = None
    backward_pass: int = -1


def autograd_position() -> AutogradPosition:
    if not (_running_node and _running_task and _next_sequence_number):
        warnings.warn(
            f"on torch {torch.__version__}, this torchsketch cannot tell when checkpointing "
            "repeats a call; keep SketchedPseudoInverse out of checkpointed functions",
            RuntimeWarning,
            stacklevel=2,
        )
        return AutogradPosition(0)
    node = _running_node()
    if node is None:
        return AutogradPosition(_next_sequence_number())
    return AutogradPosition(node._sequence_nr(), node.name(), _running_task())


@functools.cache
def _tf32_guard() -> tuple[Any, Any] | None:
    """The constructor and the destructor of at::NoTF32Guard, which Python has no binding for."""
    try:
        path = Path(torch.__path__[0], "lib", "libtorch_cpu.so")
        library = ctypes.CDLL(str(path), mode=os.RTLD_NOLOAD)
        return library["_ZN2at11NoTF32GuardC1Ev"], library["_ZN2at11NoTF32GuardD1Ev"]
    except (OSError, AttributeError):
        return None


def can_suspend_tf32() -> bool:
    return _tf32_guard() is not None


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Makes cuBLAS use all of float32, for this thread alone. It needs `can_suspend_tf32`."""
    functions, guard = _tf32_guard(), ctypes.create_string_buffer(64)
    assert functions is not None
    enter, leave = functions
    enter(guard)
    try:
        yield
    finally:
        leave(guard)


# At first use, each of these lists torch's functions as their names then stand, for good.
_FUNCTION_TABLES = {
    "torch._dynamo.trace_rules": ("get_torch_obj_rule_map", "get_tensor_method"),
    "torch.overrides": (
        "get_testing_overrides",
        "_get_overridable_functions",
        "_get_tensor_methods",
    ),
}


def filled_function_tables() -> set[Any]:
    """Return the caches that torch has filled so far. `cache_clear` makes it fill one again."""
    tables = (
        getattr(sys.modules.get(module), name, None)
        for module, names in _FUNCTION_TABLES.items()
        for name in names
    )
    return {x for x in tables if x and hasattr(x, "cache_info") and x.cache_info().currsize}


def script_as(function: Any, original: Any) -> None:
    """Make TorchScript compile calls of `function` as those of one of torch's own."""
    find, register = _find("jit._builtins._find_builtin"), _find("jit._builtins._register_builtin")
    if find and register and (operator := find(original)):
        register(function, operator)
