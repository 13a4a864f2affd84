"""What every operation promises. A new record is tested here without an edit."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from support.calls import calls_of, with_backward
from support.matrices import gaussian

from torchsketch import lstsq, svd
from torchsketch._core import NO_CONTEXT, Call
from torchsketch.bench import TASKS
from torchsketch.linalg import OPERATIONS, _plan
from torchsketch.linalg._calling import apply
from torchsketch.native import choosing

SIZES = {"m": 4, "n": 4, "k": 2}
every_operation = pytest.mark.parametrize("operation", OPERATIONS.values(), ids=list(OPERATIONS))


def operands_of(operation, rng, items=3, dtype=np.float64):
    """Well conditioned, and with every option but the cutoffs."""

    def operand(name, axes, kind):
        shape = (items, *map(SIZES.get, axes))
        if kind != "option":
            return gaussian(rng, shape, dtype) + (3 * np.eye(*shape[1:]) if name == "A" else 0)
        return None if name in ("rtol", "atol") else rng.uniform(0.5, 1, shape)

    return [operand(*x) for x in operation.operands]


def results_of(library, operation, operands):
    arrays = [x if x is None else library.array(x) for x in operands]
    return list(map(library.host, apply(operation, arrays, operation.settings())))


@every_operation
@pytest.mark.parametrize("items", [0, 3])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_results_are_as_described_and_as_portable(library, rng, operation, items, dtype):
    operands = operands_of(operation, rng, items, dtype)
    layouts = operation.describe(Call(operands, operation.settings(), NO_CONTEXT))
    results = results_of(library, operation, operands)
    assert [(x.shape, x.dtype) for x in results] == layouts
    with choosing("off"):
        assert_allclose(results[0], apply(operation, operands, operation.settings())[0], atol=1e-12)


@every_operation
def test_an_item_fails_alone(library, rng, operation):
    operands = operands_of(operation, rng)
    sound = results_of(library, operation, operands)[0]
    operands[0][1, -1, 0] = np.nan
    result = results_of(library, operation, operands)[0]
    assert np.isnan(result[1]).all()
    assert_allclose(result[::2], sound[::2], atol=1e-13)


@every_operation
def test_derivatives_against_finite_differences(kernels, rng, operation):
    operands = [x if x is None else torch.tensor(x) for x in operands_of(operation, rng)]

    def first_result(*operands):
        return apply(operation, operands, operation.settings())[0]

    dims = tuple(x if x is None else 0 for x in operands)
    assert_allclose(torch.vmap(first_result, dims)(*operands), first_result(*operands), atol=1e-13)
    leaves = [x if x is None else x.requires_grad_() for x in operands]
    assert torch.autograd.gradcheck(first_result, leaves, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(first_result, leaves, fast_mode=True)


def test_the_harness_times_every_operation_with_a_backward_kernel():
    names = {x.name.replace("_", "-") for x in OPERATIONS.values() if x.number is not None}
    assert names - set(TASKS) == {"polar"}  # Its task is called nearest-orthogonal.


def test_a_warm_call_enters_few_functions():
    A, B = torch.randn(24, 10, requires_grad=True), torch.randn(24, 1)
    weights = torch.rand(24)
    for function in (lambda: lstsq(A, B, ridge=0.1, weights=weights), lambda: svd(A)):
        assert calls_of(function) <= 20
        assert calls_of(with_backward(function, A)) <= 35


def test_plans_are_bounded_and_stay_right(fresh_routes, monkeypatch):
    monkeypatch.setattr(_plan, "_MOST_PLANS", 4)
    for rows in [*range(1, 12), 1]:
        assert_array_equal(lstsq(np.ones((rows, 1)), np.zeros(rows)).solution, [0])
        assert len(_plan._plans) <= 4
