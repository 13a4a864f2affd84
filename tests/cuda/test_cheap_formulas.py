"""The cheap formulas take what they can do as accurately, and leave the rest to QR."""

import numpy as np
import pytest
import torch
from support.awkward import awkward_items
from support.matrices import H, double, gaussian, of_rank, tolerance, truncated_pinv, worst_error

from torchsketch import pinv
from torchsketch.backends import _numpy
from torchsketch.backends.torch import _backend
from torchsketch.linalg import OPERATIONS, Route
from torchsketch.linalg._operation import backward_of
from torchsketch.linalg._plan import Plan, plan_for


def gradient_of_pinv(A, X, G):
    """At constant rank, in double precision."""
    A, G = double(A), double(G)
    left, right = np.eye(A.shape[-2]) - A @ X, np.eye(A.shape[-1]) - X @ A
    return -H(X) @ G @ H(X) + left @ H(G) @ X @ H(X) + H(X) @ X @ H(G) @ right


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(4, 4), (13, 13), (30, 7), (7, 30)], ids=str)
def test_the_gradient_of_pinv_by_products(emulated, rng, shape, dtype):
    k = min(shape)
    ranks, conditions = [k, k, k - 1, k, k], [2, 1e3, 2, 1e3, 2]
    A = np.stack(
        [of_rank(rng, (), *shape, r, dtype, c) for r, c in zip(ranks, conditions, strict=True)]
    )
    G = gaussian(rng, (5, *shape[::-1]), dtype)
    U, _, Vh = np.linalg.svd(A[3])
    G[3], G[4] = np.outer(Vh[0], U[:, 0]), 0  # The first of these makes the products cancel.
    given = torch.tensor(A, requires_grad=True)
    X, rank = pinv(given, return_rank=True)
    (gradient,) = torch.autograd.grad(X, given, torch.tensor(G))
    expected = gradient_of_pinv(A, truncated_pinv(A, ranks), G)
    for item in (0, 1, 2):
        assert worst_error(gradient[item].numpy(), expected[item]) < tolerance(
            dtype, conditions[item]
        )
    assert not gradient[4].any()

    forward = OPERATIONS["pinv"]
    backward = backward_of(forward, forward.results(None), (True, False, False, False))
    operands = A, None, None, None, X.detach().numpy(), rank.numpy(), G, None
    assert Plan(backward, operands, forward.settings(), "operands").routes[0] is Route.PRODUCTS
    alone = Plan(backward, operands, forward.settings(), (Route.PRODUCTS,))
    alone._compare, made = lambda like: None, []
    allocate = alone.kernels._wiring.outputs[-1][2]
    alone.kernels._wiring.outputs[-1] = (
        *alone.kernels._wiring.outputs[-1][:2],
        lambda: made.append(allocate()) or made[0],
    )
    alone.run(operands)
    assert (made[0] == k).tolist() == [True, shape[0] == shape[1], False, False, True]


@pytest.mark.parametrize("shape", [(5, 5), (12, 5)], ids=str)
def test_awkward_items_by_products(emulated, rng, shape):
    items = [x for x in awkward_items(rng, *shape, np.float32) if x.unit == 1]
    A = torch.tensor(np.stack([x.matrix for x in items]), requires_grad=True)
    G = gaussian(rng, (len(items), *shape[::-1]), np.float32)
    (gradient,) = torch.autograd.grad(pinv(A), A, torch.tensor(G))
    for item, ours, cotangent in zip(items, gradient.numpy(), G, strict=True):
        if item.rank < 0:
            assert np.isnan(ours).all()
        else:
            X = truncated_pinv(item.matrix, item.rank)
            exact, condition = (
                gradient_of_pinv(item.matrix, X, cotangent),
                np.linalg.norm(X, 2) * np.linalg.norm(item.matrix, 2),
            )
            assert np.linalg.norm(ours - exact) <= tolerance(
                np.float32, condition
            ) * np.linalg.norm(exact), item.name


@pytest.mark.parametrize("library", ["numpy-off", "torch-off"], indirect=True)
@pytest.mark.parametrize("ridge", [None, 1e-3])
def test_the_library_tier_without_looking_at_values(library, monkeypatch, rng, ridge):
    """On a device it does the work that the host would skip."""
    for backend in (_numpy.NumpyBackend, _backend.TorchBackend):
        monkeypatch.setattr(backend, "is_readable", lambda *_: False)
    items = [x for x in awkward_items(rng, 30, 12, np.float32) if x.unit == 1 and x.rank]
    A, ranks = np.stack([x.matrix for x in items]), np.array([x.rank for x in items])
    X, rank = library.call(pinv, A, ridge=ridge, return_rank=True)
    assert rank.tolist() == np.where((ranks > 0) & bool(ridge), 12, ranks).tolist()
    assert np.isnan(X[ranks < 0]).all()
    expected = truncated_pinv(A[ranks > 0], ranks[ranks > 0], ridge or 0)
    assert worst_error(X[ranks > 0], expected) < tolerance(np.float32, 300)


def test_a_large_eigh_goes_to_the_library_unless_it_is_captured(emulated, monkeypatch):
    A, routes = torch.eye(65).expand(2, 65, 65), []
    for is_captured in (False, True):
        monkeypatch.setattr(_backend.TorchBackend, "batches_eigh", True)
        monkeypatch.setattr(_backend.TorchBackend, "is_capturing", lambda *_, x=is_captured: x)
        operation = OPERATIONS["eigh"]
        routes.append(
            plan_for(operation, _backend.TORCH, [A], operation.settings(), "given").routes
        )
    assert (routes[0], Route.KERNEL in routes[1]) == ((Route.LIBRARY,), True)
