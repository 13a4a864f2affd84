"""Autocast and reduced-precision products must not reach inside."""

import ctypes
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from support.derivatives import as_scalar, problem
from torch.testing import assert_close

from torchsketch import pinv
from torchsketch.backends.torch import _precision


def autocast():
    return torch.autocast("cpu", torch.bfloat16)


@contextmanager
def rounded_products():
    torch.set_float32_matmul_precision("medium")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


def test_autocast_with_backward_outside(kernels):
    A = torch.tensor([[3.0, 0], [0, 7], [0, 0]], requires_grad=True)
    with autocast():
        X = pinv(A)
    assert_close(X, torch.tensor([[1 / 3, 0, 0], [0, 1 / 7, 0]]))
    X.sum().backward()
    assert_close(A.grad.diagonal(), torch.tensor([-1 / 9, -1 / 49]))


@pytest.mark.parametrize("name", ["pinv", "pinv-ridge", "lstsq-ridge", "lstsq-cut"])
@pytest.mark.parametrize("setting", [autocast, rounded_products])
@pytest.mark.parametrize("create_graph", [False, True])
def test_values_and_gradients_keep_their_precision(kernels, rng, name, setting, create_graph):
    function, arguments = problem(name, rng, 40, 20, np.float32)
    results = []
    for context in (setting, nullcontext):
        with context():
            value = as_scalar(function)(*arguments)
            results.append(
                [value, *torch.autograd.grad(value, arguments, create_graph=create_graph)]
            )
    assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_has_half_precision_gradients(dtype):
    A = torch.tensor([[2.0, 0], [0, 4]], dtype=dtype, requires_grad=True)
    pinv(A).sum().backward()
    assert_close(A.grad, -torch.tensor([[1 / 4, 1 / 8], [1 / 8, 1 / 16]], dtype=dtype))


def tf32_is_suspended():
    library = ctypes.CDLL(str(Path(torch.__path__[0], "lib", "libtorch_cpu.so")))
    ask = library["_ZN2at11NoTF32Guard19should_disable_tf32Ev"]
    ask.restype = ctypes.c_bool
    return ask()


@pytest.mark.skipif(sys.platform != "linux", reason="TF32 needs CUDA")
def test_products_for_cuda_suspend_tf32_for_their_own_thread_alone(monkeypatch):
    """cuBLAS is asked for TF32 unless torch's flag for the thread says otherwise."""
    seen, multiply = [], _precision._outside_autocast

    def watched(A, B):
        with ThreadPoolExecutor(1) as pool:
            seen.append((A.dtype, tf32_is_suspended(), pool.submit(tf32_is_suspended).result()))
        return multiply(A, B)

    monkeypatch.setattr(_precision, "_heeds_guard", lambda _: True)
    monkeypatch.setattr(_precision, "_outside_autocast", watched)
    A, B = torch.randn(3, 4, 2, requires_grad=True), torch.randn(2, 5, requires_grad=True)
    _precision.guarded_product(A, B).sum().backward()
    assert seen == [(torch.float32, True, False)] * 3
    assert not tf32_is_suspended()


@pytest.mark.parametrize(
    ("left", "right"), [((2, 1, 3, 2), (3, 2, 4)), ((2,), (3, 2, 4)), ((3, 2), (2,)), ((2,), (2,))]
)
def test_the_guarded_product_is_matmul_with_all_its_derivatives(left, right):
    A, B = (torch.randn(x, dtype=torch.complex128, requires_grad=True) for x in (left, right))
    assert_close(_precision.guarded_product(A, B), A @ B)
    assert torch.autograd.gradcheck(
        _precision.guarded_product, (A, B), check_forward_ad=True, fast_mode=True
    )
    assert torch.autograd.gradgradcheck(_precision.guarded_product, (A, B), fast_mode=True)
