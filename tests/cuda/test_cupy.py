"""What can be checked of the CuPy path without a driver."""

import ast
import importlib
import inspect
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.emulator import STREAM
from support.matrices import gaussian

import torchsketch
from torchsketch._core import backend_of

cupy = pytest.importorskip("cupy")


def uses_of(root):
    """Each dotted name under `root` in code that CuPy arrays reach, with its call if it has one."""
    found = {}
    for path in Path(torchsketch.__file__).parent.rglob("*.py"):
        if path.name.startswith(("_jax", "_numpy")) or {"nn", "torch"} & set(path.parts):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text())))
        calls = {id(node.func): node for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            names, inner = [], node
            while isinstance(inner, ast.Attribute) and inner.attr != root:
                names, inner = [inner.attr, *names], inner.value
            if names and root in (getattr(inner, "id", None), getattr(inner, "attr", None)):
                call = calls.get(id(node))
                keywords = tuple(k.arg for k in call.keywords if k.arg) if call else ()
                positional = sum(not isinstance(a, ast.Starred) for a in call.args) if call else 0
                found[(".".join(names), positional, keywords)] = None
    return [(root, *use) for use in sorted(found) if not use[0].startswith("__")]


def resolve(module, dotted):
    for name in dotted.split("."):
        module = getattr(module, name)
    return module


def named_parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.POSITIONAL_ONLY)}


@pytest.mark.parametrize(
    ("root", "name", "positional", "keywords"), uses_of("xp") + uses_of("cupy") + uses_of("cupyx")
)
def test_every_function_and_keyword_exists(monkeypatch, root, name, positional, keywords):
    monkeypatch.setitem(vars(cupy.cuda), "cublas", SimpleNamespace())  # it is not installed
    for submodule in ("linalg", "sparse", "fft"):
        importlib.import_module(f"cupyx.scipy.{submodule}")
    function = resolve(
        importlib.import_module("array_api_compat.cupy" if root == "xp" else root), name
    )
    if isinstance(function, cupy.ufunc):
        assert (positional, keywords) in [(function.nin, ()), (0, ())]
    elif inspect.isfunction(function):
        inspect.signature(function).bind_partial(*range(positional), **dict.fromkeys(keywords))
        # A wrapper's **kwargs take anything, and pass it on to CuPy's own function.
        for keyword in set(keywords) - named_parameters(function):
            assert keyword in named_parameters(resolve(cupy, name))
    else:
        assert not keywords or name == "ndarray"


class HostMemory:
    """Real CuPy arrays over NumPy's memory, which the emulated GPU can address."""

    def __init__(self):
        self.owners = {}

    def wrap(self, x):
        self.owners[x.ctypes.data] = x
        memory = cupy.cuda.UnownedMemory(x.ctypes.data, x.nbytes, x, device_id=1)
        return cupy.ndarray(x.shape, x.dtype, cupy.cuda.MemoryPointer(memory, 0), x.strides)

    def unwrap(self, x):
        return self.owners[x.data.ptr]


def test_dispatch_and_launch_on_a_real_cupy_array(emulated, monkeypatch, rng):
    host, streams = HostMemory(), {1: SimpleNamespace(ptr=STREAM + 1)}
    A = gaussian(rng, (5, 7, 4)).swapaxes(1, 2)
    on_device = host.wrap(A)
    backend = backend_of(on_device)
    assert (backend.name, backend.place(on_device)) == ("CuPy", "cuda")
    # Allocation, copies and streams are all that need a driver.
    monkeypatch.setattr(backend, "empty", lambda shape, _, dtype: host.wrap(np.empty(shape, dtype)))
    monkeypatch.setattr(backend, "from_host", lambda x, _, dtype: host.wrap(x.astype(dtype)))
    monkeypatch.setattr(backend, "to_host", host.unwrap)
    monkeypatch.setattr(cupy.cuda, "get_current_stream", streams.__getitem__)
    X, rank = torchsketch.pinv(on_device, return_rank=True)
    assert (type(X), X.dtype, rank.dtype) == (cupy.ndarray, np.float64, np.int64)
    assert_allclose(host.unwrap(X), np.linalg.pinv(A), atol=1e-13)
    assert emulated.variable("last_device").value == 1
    assert emulated.variable("last_stream").value == STREAM + 1
    with pytest.raises(TypeError, match="B is a NumPy array, but A is a CuPy array"):
        torchsketch.lstsq(on_device, np.ones(4))
