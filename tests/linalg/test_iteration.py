"""Sparse least squares by conjugate gradients, and what they leave to the sketch."""

import numpy as np
import pytest
import scipy.sparse
import torch
from support.matrices import REAL, double, gaussian, tolerance, truncated_pinv, worst_error

from torchsketch import lstsq
from torchsketch.linalg.ops import _lstsq_operator


@pytest.fixture
def attempts(monkeypatch):
    """Whether each iteration was admitted."""
    seen, iterate = [], _lstsq_operator.lstsq_by_iteration

    def watched(*arguments):
        found = iterate(*arguments)
        seen.append(found is not None)
        return found

    monkeypatch.setattr(_lstsq_operator, "lstsq_by_iteration", watched)
    return seen


def scattered(rng, m, n, dtype):
    return gaussian(rng, (m, n), dtype) * (rng.random((m, n)) < 0.06)


def fit_sparse(A, B, **options):
    return lstsq(scipy.sparse.coo_array(A), B, **options)


@pytest.mark.sanitize
@pytest.mark.parametrize("nrhs", [1, 2, 5])
@pytest.mark.parametrize("ridge", [0, 3.0])
@pytest.mark.parametrize("form", ["tall", "weighted", "wide", "units"])
@pytest.mark.parametrize("dtype", REAL)
def test_what_converges_is_accurate(attempts, rng, dtype, form, ridge, nrhs):
    A = scattered(rng, 24_000, 50, dtype)
    A = (
        A.T
        if form == "wide"
        else A * np.geomspace(1, 100 if form == "units" else 1, 50, dtype=dtype)
    )
    B = gaussian(rng, (len(A), nrhs), dtype) + A @ gaussian(rng, (A.shape[1], nrhs), dtype)
    weights = rng.integers(0, 3, len(A)).astype(dtype) if form == "weighted" else None
    roots = 1 if weights is None else np.sqrt(double(weights))[:, None]
    X, fit = (
        truncated_pinv(roots * A, 50, ridge) @ (roots * B),
        fit_sparse(A, B, ridge=ridge, weights=weights),
    )
    assert (attempts, fit.rank, fit.solution.dtype) == ([True], 50, dtype)
    assert worst_error(fit.solution, X, -2) < tolerance(dtype, np.linalg.cond(roots * A))
    np.testing.assert_allclose(fit.residuals, ((roots * (B - A @ X)) ** 2).sum(axis=0), 1e-5, 1e-16)


@pytest.mark.parametrize("fault", ["twin", "zero", "cut", "noise", "scale"])
@pytest.mark.parametrize("dtype", REAL)
def test_what_is_not_proved_is_handed_over(attempts, rng, dtype, fault):
    A, rank, options = scattered(rng, 3000, 30, dtype), 29, {}
    if fault == "scale":
        A, rank = A * np.finfo(dtype).max ** 0.8, 30
    elif fault == "cut":
        A[:, 0], options = A[:, 0] / 100, {"rtol": 0.1}
    else:
        A[:, 0] = 0 if fault == "zero" else A[:, 1] / 3 + A[:, 2] / 7
        options = {"ridge": 1e-4 if dtype == np.float32 else 1e-13} if fault == "noise" else {}
    B = A @ gaussian(rng, (30, 1), dtype)
    fit = fit_sparse(A, B, **options)
    # Double precision has room for any scale of single.
    assert attempts == [fault == "scale" and dtype == np.float32]
    assert fit.rank == (30 if fault == "noise" else rank)
    size = np.abs(A).max()
    expected = truncated_pinv(double(A) / size, rank, options.get("ridge", 0) / size / size) @ (
        double(B) / size
    )
    assert worst_error(fit.solution, expected) < tolerance(dtype, 3)


def test_tensors_and_batches_of_sides(attempts, rng):
    A, B = scattered(rng, 3000, 30, np.float64), gaussian(rng, (3, 3000, 1))
    B[1, 4], B[2] = np.nan, 0
    fit = lstsq(torch.tensor(A).to_sparse(), torch.tensor(B))
    assert (attempts, fit.rank.tolist()) == ([True], [30, -1, 30])
    np.testing.assert_allclose(fit.solution.numpy(), np.linalg.pinv(A) @ B, atol=1e-14)


def test_a_system_too_large_to_factor(rng):
    A, x = (
        scipy.sparse.diags_array([1.0, 4, 2], offsets=[-1, 0, 1], shape=(10**5, 10**5)),
        gaussian(rng, 10**5),
    )
    fit = lstsq(A, A @ x)
    assert fit.rank == 10**5
    assert worst_error(fit.solution, x, 0) < tolerance(np.float64, 7)
