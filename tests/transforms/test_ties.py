"""Derivatives where values are equal, and where they are only small beside the largest."""

import numpy as np
import pytest
import torch
from support.matrices import gaussian, worst_error
from torch.func import grad, jvp
from torch.testing import assert_close

import torchsketch
from torchsketch import accelerate, eigh, nearest_orthogonal, null_vector, svd
from torchsketch.compat import _rebinding
from torchsketch.compat import torch as compat


def both_gradients(loss, A):
    """By a plain backward pass, which kernels take, and by the formulas."""
    return *torch.autograd.grad(loss(A.requires_grad_()), A), grad(loss)(A.detach())


def test_small_values_are_not_tied_by_a_large_one(tensors):
    A = tensors.array(np.diag(np.float32([1e6, 1, 0.25])))
    for gradient in both_gradients(lambda A: null_vector(A)[1:].prod(), A):
        assert float(gradient[1, 2]) == pytest.approx(-16 / 15)


def _clouds(rng):
    points = gaussian(rng, (30, 40, 3)) * [100, 0.1, 0.01]
    return points.swapaxes(1, 2) @ points


def _homographies_in_pixels(rng):
    source = rng.uniform(0, 640, (30, 4, 2))
    (x, y), (u, v) = source.T, (source + rng.uniform(-30, 30, source.shape)).T
    zero, one = 0 * x, 0 * x + 1
    rows = [x, y, one, zero, zero, zero, -u * x, -u * y, -u]
    others = [zero, zero, zero, x, y, one, -v * x, -v * y, -v]
    return np.concatenate([np.transpose(rows), np.transpose(others)], axis=1)


def _graded_columns(rng):
    return gaussian(rng, (30, 6, 3)) * [1e6, 1, 0.1]


def _their_null_vector(A):
    padded = torch.cat([A, 0 * A[..., :1, :]], -2)
    return torch.linalg.svd(padded, full_matrices=False).Vh[..., -1, :]


def _their_polar(A):
    U, _, Vh = torch.linalg.svd(A, full_matrices=False)
    return (U @ Vh).flatten(-2)


GRADED = {
    "normals": (
        _clouds,
        lambda A: eigh((A + A.mT) / 2).eigenvectors[..., 0],
        lambda A: torch.linalg.eigh(A).eigenvectors[..., 0],
    ),
    "homography": (_homographies_in_pixels, null_vector, _their_null_vector),
    "svd": (_graded_columns, lambda A: svd(A).Vh[..., -1, :], _their_null_vector),
    "polar": (_graded_columns, lambda A: nearest_orthogonal(A).flatten(-2), _their_polar),
}


@pytest.mark.parametrize("name", GRADED)
def test_graded_matrices_have_gradients_as_good_as_torchs(tensors, rng, name):
    make, ours, theirs = GRADED[name]
    A = make(rng).astype(np.float32)

    def loss_of(function):
        def loss(A):
            x = function(A)
            return (x.sum(-1) * (x * torch.arange(x.shape[-1]).cos().to(x)).sum(-1)).sum()

        return loss

    exact, single = (grad(loss_of(theirs))(torch.tensor(x)).numpy() for x in (A.astype(float), A))
    usable = np.array([worst_error(x, y) < 0.05 for x, y in zip(single, exact, strict=True)])
    assert usable.sum() >= 10
    for gradient in both_gradients(loss_of(ours), tensors.array(A)):
        error = worst_error(tensors.host(gradient)[usable], exact[usable])
        assert error <= 10 * worst_error(single[usable], exact[usable])


def root_by_eigh(library, A):
    values, V = library.eigh(A)
    return V * values.sqrt()[..., None, :] @ V.mT


def root_by_svd(library, A):
    U, S, Vh = library.svd(A, full_matrices=False)
    return U * S.sqrt()[..., None, :] @ Vh


@pytest.mark.parametrize("root", [root_by_eigh, root_by_svd])
def test_the_drop_in_gives_nan_where_the_gradient_is_unknown(kernels, monkeypatch, rng, root):
    X = torch.randn(1024, 3, 5, dtype=torch.float64)
    A, turn = X @ X.mT, torch.linalg.qr(X[0, :, :3]).Q
    A[0], A[1] = 4 * torch.eye(3), turn * torch.tensor([4.0, 4, 1]) @ turn.T
    expected = grad(lambda A: root(torch.linalg, A)[:, 0, 1].sum())(A)
    monkeypatch.setattr(_rebinding, "is_faster", lambda function, A: True)
    with accelerate() as report:
        root(torch.linalg, A.requires_grad_())[:, 0, 1].sum().backward()
    assert report.rerouted
    for gradient in (A.grad, *both_gradients(lambda A: root(compat, A)[:, 0, 1].sum(), A)):
        assert gradient[:2].isnan().all()
        assert_close(gradient[2:], expected[2:])
    tangent = jvp(lambda A: root(compat, A), (A.detach(),), (torch.ones_like(A),))[1]
    assert tangent.isnan().any(-1).any(-1).nonzero().flatten().tolist() == [0, 1]


def test_ties_that_the_loss_ignores_do_no_harm(kernels, rng):
    X = torch.randn(8, 6, 2, dtype=torch.float64)

    def loss(library, X):
        values, V = library.eigh(X @ X.mT)
        return (values[:, -1] * V[:, 0, -1] ** 2 + values.sum(-1)).sum()

    assert_close(grad(loss, 1)(compat, X), grad(loss, 1)(torch.linalg, X))


@pytest.mark.parametrize("root", [root_by_eigh, root_by_svd])
def test_our_own_functions_stay_finite(kernels, root):
    for gradient in both_gradients(lambda A: root(torchsketch, A)[0, 1], 4 * torch.eye(3)):
        assert gradient.isfinite().all()
