"""Puts our functions under torch's names while any thread is inside `accelerate`.

A TorchFunctionMode would see more calls, but it costs microseconds for every operation on a tensor.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch

from torchsketch.backends.torch import filled_function_tables
from torchsketch.compat import _torch_rules as rules
from torchsketch.compat._gain import is_faster


class _Thread(threading.local):
    def __init__(self) -> None:
        self.reports: list[Any] = []
        #: Our functions may call torch's.
        self.is_inside = False


_thread, _lock = _Thread(), threading.Lock()


def _stand_in(name: str, original: Any, rule: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **options: Any) -> Any:
        if torch.compiler.is_compiling() or not _thread.reports or _thread.is_inside:
            return original(*arguments, **options)
        A, found = arguments[0] if arguments else options.get("A", options.get("input")), None
        if is_faster(rule.__name__, A):
            _thread.is_inside = True
            try:
                found = rule(*arguments, **options)
            finally:
                _thread.is_inside = False
        for report in set(_thread.reports):
            (report.left_to_torch if found is None else report.rerouted)[name] += 1
        return original(*arguments, **options) if found is None else found

    call.__name__, call.__doc__ = original.__name__, original.__doc__
    return call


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
#: By the id of each of torch's functions: that function, and ours.
_STAND_INS = {
    id(original := getattr(owner, name)): (original, _stand_in(f"{prefix}.{name}", original, rule))
    for owner, prefix, name, rule in _RULES
}


class _Bindings:
    """Where torch's functions are known by name: in torch, and in modules that imported them."""

    def __init__(self) -> None:
        self._users = self._modules = 0
        self._places: set[tuple[Any, str]] = {(owner, name) for owner, _, name, _ in _RULES}
        #: The modules that were searched. For a caller's, how many names it then had.
        self._sizes: dict[str, int] = {}
        self._replaced: list[tuple[Any, str, Any, bool]] = []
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
                entries = list(vars(module).items())
                self._places |= {(module, key) for key, x in entries if id(x) in _STAND_INS}

    def replace(self, caller: dict[str, Any]) -> None:
        self._search(caller)
        if not self._users:
            self._tables_before = filled_function_tables()
        for owner, name in self._places:
            if found := _STAND_INS.get(id(getattr(owner, name, None))):
                self._replaced.append((owner, name, found, name in vars(owner)))
                setattr(owner, name, found[1])
        self._users += 1

    def restore(self) -> None:
        self._users -= 1
        if self._users:
            return
        # A table that was made meanwhile lacks torch's own functions, which would then not compile.
        for table in filled_function_tables() - self._tables_before:
            table.cache_clear()
        while self._replaced:
            owner, name, (original, ours), was_own = self._replaced.pop()
            if vars(owner).get(name) is ours:
                setattr(owner, name, original) if was_own else delattr(owner, name)


_bindings = _Bindings()


def enter(report: Any, caller: dict[str, Any]) -> None:
    with _lock:
        _bindings.replace(caller)
    _thread.reports.append(report)


def leave(report: Any) -> None:
    _thread.reports.remove(report)
    with _lock:
        _bindings.restore()
