"""Puts our functions under torch's names while any thread is inside `accelerate`.

A TorchFunctionMode would see more calls, but it costs microseconds for every operation on a tensor.
"""

from __future__ import annotations

import pkgutil
import sys
import threading
from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType
from typing import Any

import torch

from torchsketch.backends.torch import filled_function_tables, script_as
from torchsketch.compat import _reentry
from torchsketch.compat import _torch_rules as rules
from torchsketch.compat._gain import is_faster


class _Thread(threading.local):
    def __init__(self) -> None:
        self.reports: list[Any] = []


_thread, _lock = _Thread(), threading.Lock()


def _svd_operator(input: Any, some: bool = True, compute_uv: bool = True, out: Any = None) -> Any:
    outputs = {} if out is None else dict(zip("USV", out, strict=True))
    return _RESULTS.svd(torch.ops.aten.svd(input, some, compute_uv, **outputs))


def _pinverse_operator(input: Any, rcond: float = 1e-15) -> Any:
    return torch.ops.aten.pinverse(input, rcond)


# The compiler knows these two only by what stands under their names, which may be ours.
_AS_OPERATORS: dict[str, Any] = {"svd": _svd_operator, "pinverse": _pinverse_operator}
_RESULTS: Any = torch.return_types


class _StandIn:
    """Takes the place of one of torch's functions. Pickles and TorchScript see torch's own."""

    def __init__(self, name: str, original: Any, rule: Callable[..., Any]) -> None:
        self._name, self._original, self._rule = name, original, rule
        self.__name__, self.__doc__ = original.__name__, original.__doc__
        self._traceable = _AS_OPERATORS.get(original.__name__, original)
        script_as(self, original)

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        if torch.compiler.is_compiling():
            return self._traceable(*arguments, **options)
        if not _thread.reports or _reentry.thread.is_inside:
            return self._original(*arguments, **options)
        A, result = arguments[0] if arguments else options.get("A", options.get("input")), None
        if is_faster(self._rule.__name__, A):
            result = _reentry.run_inside(self._rule, arguments, options)
        for report in set(_thread.reports):
            (report.left_to_torch if result is None else report.rerouted)[self._name] += 1
        return self._original(*arguments, **options) if result is None else result

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self._name,)

    def __repr__(self) -> str:
        return f"<{self._name}, accelerated>"


class _MethodStandIn(_StandIn):
    def __get__(self, tensor: Any, owner: Any = None) -> Any:
        return self if tensor is None else partial(self, tensor)


_RULES = [
    *(
        (torch.linalg, "torch.linalg", x, getattr(rules, x))
        for x in ["pinv", "lstsq", "svd", "svdvals", "eigh", "qr", "matrix_rank"]
    ),
    *(
        (owner, prefix, name, rule)
        for owner, prefix in [(torch, "torch"), (torch.Tensor, "torch.Tensor")]
        for name, rule in [("svd", rules.old_svd), ("pinverse", rules.pinverse)]
    ),
]
#: Ours, by the id of each of torch's functions.
_STAND_INS = {
    id(original := getattr(owner, name)): (_MethodStandIn if owner is torch.Tensor else _StandIn)(
        f"{prefix}.{name}", original, rule
    )
    for owner, prefix, name, rule in _RULES
}


def _places_in(module: ModuleType) -> Iterator[tuple[Any, str]]:
    """Yield each owner and name under which a module, or a class of its own, holds one."""
    for key, value in list(vars(module).items()):
        if id(value) in _STAND_INS:
            yield module, key
        elif issubclass(type(value), type) and vars(value).get("__module__") == module.__name__:
            for name, member in list(vars(value).items()):
                if id(member.__func__ if type(member) is staticmethod else member) in _STAND_INS:
                    yield value, name


class _Bindings:
    """Where torch's functions are known by name: in torch, and in other modules and classes."""

    def __init__(self) -> None:
        self._users = self._modules = 0
        self._places: set[tuple[Any, str]] = {(owner, name) for owner, _, name, _ in _RULES}
        #: The modules that were searched. For a caller's, how many names it then had.
        self._sizes: dict[str, int] = {}
        self._replaced: list[tuple[Any, str, Any, Any]] = []
        self._tables_before: set[Any] = set()

    def _search(self, caller: dict[str, Any]) -> None:
        """Each module once, and the caller's whenever it has grown, as by an import."""
        names = set()
        if len(sys.modules) != self._modules:
            names, self._modules = sys.modules.keys() - self._sizes.keys(), len(sys.modules)
            self._sizes |= dict.fromkeys(names, 0)
        if self._sizes.get(own := caller.get("__name__", "")) != len(caller):
            names.add(own)
            self._sizes[own] = len(caller)
        for name in names:
            module = sys.modules.get(name)
            is_foreign = name.partition(".")[0] not in ("torch", "torchsketch")
            if type(module) is ModuleType and is_foreign:
                self._places.update(_places_in(module))

    def replace(self, caller: dict[str, Any]) -> None:
        self._search(caller)
        if not self._users:
            self._tables_before = filled_function_tables()
        for owner, name in self._places:
            if ours := _STAND_INS.get(id(getattr(owner, name, None))):
                self._replaced.append((owner, name, ours, vars(owner).get(name)))
                setattr(owner, name, ours)
        self._users += 1

    def restore(self) -> None:
        self._users -= 1
        if self._users:
            return
        # A table that was made meanwhile lacks torch's own functions, which would then not compile.
        for table in filled_function_tables() - self._tables_before:
            table.cache_clear()
        while self._replaced:
            owner, name, ours, before = self._replaced.pop()
            if vars(owner).get(name) is ours:
                delattr(owner, name) if before is None else setattr(owner, name, before)


_bindings = _Bindings()


def enter(report: Any, caller: dict[str, Any]) -> None:
    with _lock:
        _bindings.replace(caller)
    _thread.reports.append(report)


def leave(report: Any) -> None:
    _thread.reports.remove(report)
    with _lock:
        _bindings.restore()
