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
from torchsketch._core import backend_of, on_own_device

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
    """Stands in for CuPy's devices and allocator. Arrays are real, over NumPy's memory."""

    def __init__(self, patch):
        self.owners, self.current = {}, [0]
        memory = self

        class Device:
            def __init__(self, index):
                self.id = index

            def __enter__(self):
                memory.current.append(self.id)

            def __exit__(self, *_):
                memory.current.pop()

            def __eq__(self, other):
                return self.id == other.id

        class Array(cupy.ndarray):
            device = property(lambda self: Device(self.data.device_id))

        self.kind = Array
        # As CuPy's own functions do, these use the current device.
        patch.setattr(cupy, "empty", lambda shape, dtype: self.wrap(np.empty(shape, dtype)))
        stream = {"is_capturing": lambda: False}
        patch.setattr(
            cupy.cuda, "get_current_stream", lambda i: SimpleNamespace(ptr=STREAM + i, **stream)
        )

    def wrap(self, x, index=None):
        self.owners[x.ctypes.data] = x
        index = self.current[-1] if index is None else index
        memory = cupy.cuda.UnownedMemory(x.ctypes.data, x.nbytes, x, device_id=index)
        return self.kind(x.shape, x.dtype, cupy.cuda.MemoryPointer(memory, 0), x.strides)

    def unwrap(self, x):
        return self.owners[x.data.ptr]


def test_a_real_cupy_array_on_another_device_than_the_current(emulated, monkeypatch, rng):
    A = gaussian(rng, (5, 7, 4)).swapaxes(1, 2)
    backend = backend_of(
        cupy.ndarray(
            (0,), memptr=cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(8, 0, None, 0), 0)
        )
    )
    host = HostMemory(monkeypatch)
    on_device = host.wrap(A, 1)
    assert (backend_of(on_device), backend.name, backend.place(on_device)) == (
        backend,
        "CuPy",
        "cuda",
    )
    monkeypatch.setattr(backend, "from_host", lambda x, _, dtype: host.wrap(x.astype(dtype)))
    monkeypatch.setattr(backend, "to_host", host.unwrap)
    X, rank = torchsketch.pinv(on_device, return_rank=True)
    assert (X.dtype, rank.dtype) == (np.float64, np.int64)
    assert_allclose(host.unwrap(X), np.linalg.pinv(A), atol=1e-13)
    assert (X.device.id, rank.device.id, host.current) == (1, 1, [0])
    assert emulated.variable("last_device").value == 1
    assert emulated.variable("last_stream").value == STREAM + 1
    with pytest.raises(TypeError, match="B is a NumPy array, but A is a CuPy array"):
        torchsketch.lstsq(on_device, np.ones(4))
    assert host.current == [0]


def test_an_object_enters_the_device_of_the_arrays_that_it_holds(monkeypatch):
    host = HostMemory(monkeypatch)
    operator = object.__new__(torchsketch.LowRank)
    operator.left = host.wrap(np.ones((2, 1)), 1)
    assert on_own_device(lambda *_, **__: host.current[-1])(3, option=[operator]) == 1


# These take no arrays, or are no code.
WITHOUT_DEVICE = (
    "Array LstsqResult Reading gaussian orthonormal read_graph sparse_sign subsample trigonometric"
)


@pytest.mark.parametrize(
    "module", [torchsketch, torchsketch.sketch, torchsketch.graph, torchsketch.sensors]
)
def test_all_that_is_public_enters_the_device(module):
    wrapper = on_own_device(print).__code__.co_filename
    for name in set(module.__all__) - set(WITHOUT_DEVICE.split()):
        public = getattr(module, name)
        functions = [public]
        if inspect.isclass(public):
            members = [
                x for key, x in inspect.getmembers(public) if key[0] != "_" or "matmul" in key
            ]
            functions = [getattr(x, "fget", None) or getattr(x, "__func__", x) for x in members]
        assert all(x.__code__.co_filename == wrapper for x in functions if inspect.isfunction(x)), (
            name
        )
