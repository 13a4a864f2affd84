"""Autocast and reduced-precision products must not reach inside."""

from contextlib import contextmanager, nullcontext

import numpy as np
import pytest
import torch
from support.derivatives import as_scalar, problem
from torch.testing import assert_close

from torchsketch import pinv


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
