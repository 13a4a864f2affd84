"""The routes that share a matrix out among blocks: what they take, and that all of it is right."""

from functools import partial

import numpy as np
import pytest
import torch
from support import libraries, solves
from support.matrices import (
    double,
    eps,
    gaussian,
    of_rank,
    tolerance,
    truncated_pinv,
    with_spectrum,
    worst_error,
)
from support.routes import admitted

from torchsketch import kernel_for, lstsq, pinv
from torchsketch.backends import _numpy
from torchsketch.backends.torch import _backend
from torchsketch.linalg import _routes
from torchsketch.native.cuda import _dense_steps, _tall

pytestmark = pytest.mark.usefixtures("small_thresholds")


@pytest.fixture
def small_thresholds(monkeypatch, fresh_routes):
    monkeypatch.setattr(_routes, "_LEAST_TREE_ROWS", 500)
    monkeypatch.setattr(_routes, "_LEAST_ONE_MATRIX_ITEMS", 4)


@pytest.fixture(params=["gram", "tree", "tree in float64", "refined"])
def dtype(request, emulated, monkeypatch):
    """The emulator's second device has slow float64."""
    for backend in (_numpy.NumpyBackend, _backend.TorchBackend):
        monkeypatch.setattr(
            backend, "cuda_index", lambda *_: int(request.param in ("tree", "refined"))
        )
    if request.param == "refined":  # Its tree then has the general kernel.
        monkeypatch.setattr(_routes, "_LEAST_REFINED_WORK", 0)
        monkeypatch.setattr(_routes, "_LEAST_OWN_WORK", 2**62)
    dtype = np.float64 if "64" in request.param else np.float32
    name = kernel_for(np.zeros((900, 5), dtype), np.zeros(900, dtype))
    assert ("tall refine" in name) == (request.param == "refined")
    assert ("compression" in name) == (request.param != "gram")
    return dtype


@pytest.mark.parametrize("dtype", ["refined"], indirect=True)
def test_the_tree_is_left_only_ill_conditioned_items(dtype, monkeypatch, rng):
    conditions, tall_steps = [1, 10, 3000], _tall.tall_steps
    A = np.stack([of_rank(rng, (), 1500, 7, 7, dtype, x) for x in conditions])
    B = A @ gaussian(rng, (3, 7, 1), dtype)
    steps = partial(tall_steps, refines=True)
    monkeypatch.setitem(_dense_steps._STEPS, "gram", lambda *x: steps(*x)[:5])
    assert admitted(A, B).tolist() == [True, True, False]


@pytest.mark.parametrize(("m", "n"), [(1600, 1), (1100, 13)])
def test_any_rank_and_condition(dtype, rng, m, n):
    most = 0.3 / (128 * eps(dtype))
    conditions, ranks = [1, most**0.5, most, 10, 1], [n, n, n, n // 2 + 1, 1]
    A = np.stack(
        [of_rank(rng, (), m, n, r, dtype, c) for r, c in zip(ranks, conditions, strict=True)]
    )
    A[-1, :, 1:] = 0
    B = A @ gaussian(rng, (5, n, 2), dtype)
    fit, expected = lstsq(A, B), truncated_pinv(A, ranks) @ B
    assert fit.rank.tolist() == ranks
    for found, exact, condition in zip(fit.solution, expected, conditions, strict=True):
        assert worst_error(found, exact) < tolerance(dtype, condition if n > 1 else 1)
    assert (fit.residuals**0.5 < tolerance(dtype, 1) * np.linalg.norm(B, axis=1)).all()
    assert admitted(A, B).all()


def test_a_spectrum_that_decays_through_the_cutoff(dtype, rng):
    sigma = np.geomspace(1, 1e-8, 12)
    A, B = with_spectrum(rng, (1,), 1000, 12, sigma, dtype), gaussian(rng, (1, 1000, 1), dtype)
    fit = lstsq(A, B, rtol=1e-4)
    assert fit.rank == 6
    assert worst_error(fit.solution, truncated_pinv(A, [6]) @ B) < tolerance(dtype, 1 / sigma[5])


def test_ridge_weights_residuals_and_layouts(dtype, rng):
    A, B = of_rank(rng, (3,), 1003, 6, 6, dtype, 3), gaussian(rng, (3, 1003, 3), dtype)
    A[1, :, 0] = A[1, :, 1]
    weights, ridge = rng.uniform(0.3, 2, (3, 1003)).astype(dtype), np.array([0, 1e-9, 2], dtype)
    weights[:, 700] = 0
    roots = np.sqrt(double(weights))[..., None]
    X = truncated_pinv(roots * A, [6, 5, 6], double(ridge)) @ (roots * B)
    squares = ((roots * (B - A @ X)) ** 2).sum(axis=1)
    A[0, 700] = B[2, 700] = np.nan
    for order in "CF":
        fit = lstsq(A.copy(order), B.copy(order), weights=weights, ridge=ridge)
        assert worst_error(fit.solution, X) < tolerance(dtype, 10)
        np.testing.assert_allclose(fit.residuals, squares, tolerance(dtype, 3))


def test_heavy_rows_extreme_scales_and_failures_are_handed_on(dtype, rng):
    A, x = of_rank(rng, (5,), 800, 5, 5, dtype, 2), gaussian(rng, (5, 5, 1))
    A[1, :2] /= 10 * eps(dtype)
    A[2] *= np.finfo(dtype).max / 16
    A[3] *= np.finfo(dtype).tiny / eps(dtype)
    B = (A.astype(np.longdouble) @ x).astype(dtype)
    B[4, 600] = np.inf
    fit = lstsq(A, B, rtol=0.0)
    assert fit.rank.tolist() == [5, 5, 5, 5, -1]
    assert worst_error(fit.solution[:4], x[:4]) < tolerance(dtype, 2)
    assert np.isnan(fit.solution[4]).all()
    assert admitted(A, B, rtol=0.0).tolist() == [True, False, False, False, False]


def test_the_same_bits_in_any_batch(dtype, rng):
    A, B = gaussian(rng, (2, 900, 4), dtype), gaussian(rng, (2, 900, 2), dtype)
    assert all(map(np.array_equal, lstsq(A[1], B[1]), (x[1] for x in lstsq(A, B))))


@pytest.mark.parametrize(("m", "n", "ridge"), [(1000, 5, 0), (1000, 5, 0.01), (5, 1000, 0.01)])
def test_gradients(dtype, rng, m, n, ridge):
    conditions = [2, 20, 0.003 / eps(dtype)]
    A = np.stack([of_rank(rng, (), m, n, 5, dtype, c) for c in conditions])
    B, G = gaussian(rng, (3, m, 2), dtype), gaussian(rng, (3, n, 2), dtype)
    weights, ridges = np.ones((3, m), dtype), np.full(3, ridge, dtype)
    if m > n:
        weights[:] = rng.uniform(0.5, 2, (3, m))
        weights[1, 7] = 1e7
    given = [torch.tensor(x, requires_grad=True) for x in (A, B, ridges, weights)]
    X = lstsq(*given[:2], ridge=given[2], weights=given[3] if m > n else None, rtol=0).solution
    for create_graph in (False, True):
        found = torch.autograd.grad(X, given[: 3 + (m > n)], torch.tensor(G), True, create_graph)
        for item, arrays in enumerate(zip(A, B, weights, ridges, G, strict=True)):
            exact = solves.gradients(solves.by_sorted_qr, *map(double, arrays))
            for ours, value in zip(found, exact, strict=False):
                misfit = np.linalg.norm(libraries.TORCH.host(ours)[item] - value)
                room = 1 if value.ndim else 10  # The ridge's gradient is a sum that cancels.
                assert misfit <= room * tolerance(dtype, conditions[item]) * np.linalg.norm(value)


@pytest.mark.parametrize(
    "sigma", [[1, 0.5, 0.2], [1, 0.5, 0.2, 0.02, 0.01]], ids=["deficient", "cut"]
)
def test_gradients_below_full_rank(dtype, rng, sigma):
    A, G = (
        torch.tensor(x)
        for x in (with_spectrum(rng, (), 900, 5, sigma, dtype), gaussian(rng, (5, 900), dtype))
    )
    b, w = (
        torch.tensor(gaussian(rng, (900,), dtype)),
        torch.tensor(rng.uniform(0.9, 1.1, 900).astype(dtype)),
    )

    def by_svd(A):
        U, S, Vh = torch.linalg.svd(A, full_matrices=False)
        return Vh[:3].mT / S[:3] @ U[:, :3].mT

    ours, exact = (
        [x.to(t).clone().requires_grad_() for x in (A, b, w)] for t in (A.dtype, torch.float64)
    )
    roots = exact[2].sqrt()
    pairs = [
        (
            lstsq(*ours[:2], weights=ours[2], rtol=0.1).solution.sum(),
            (by_svd(roots[:, None] * exact[0]) @ (roots * exact[1])).sum(),
            3,
        ),
        ((pinv(ours[0], rtol=0.1) * G).sum(), (by_svd(exact[0]) * G).sum(), 1),
    ]
    for value, reference, count in pairs:
        gradients = (
            torch.autograd.grad(value, ours[:count]),
            torch.autograd.grad(reference, exact[:count]),
        )
        for found, expected in zip(*gradients, strict=True):
            assert (found - expected).norm() < tolerance(dtype, 25) * expected.norm()


@pytest.mark.parametrize(
    ("rank", "condition", "ridge"), [(6, 1.5, 0), (6, 3e3, 0), (3, 50, 0), (6, 1e3, 1e-3)]
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_one_matrix_for_many_items(emulated, rng, dtype, rank, condition, ridge):
    A = of_rank(rng, (), 21, 6, rank, dtype, condition)
    B = A @ gaussian(rng, (150, 6, 2), dtype)
    B[1] *= np.finfo(dtype).max ** 0.8
    B[2], B[3, 0, 1] = 0, np.nan
    assert "one matrix" in kernel_for(A, B)
    fit, expected = lstsq(A, B, ridge=ridge or None), truncated_pinv(A, rank, ridge) @ B
    sound = np.arange(150) != 3
    assert fit.rank.tolist() == np.where(sound, rank, -1).tolist()
    assert np.isnan(fit.solution[3]).all()
    assert worst_error(fit.solution[sound], expected[sound]) < tolerance(
        dtype, 30 if ridge else condition
    )
    misfits = np.linalg.norm(B[4:] - A @ expected[4:], axis=1) if ridge else 0
    np.testing.assert_allclose(
        fit.residuals[4:] ** 0.5, misfits, 0, tolerance(dtype, 1) * np.abs(B[4:]).max()
    )
