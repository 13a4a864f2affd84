import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from support.matrices import (
    gaussian,
    of_rank,
    tolerance,
    truncated_pinv,
    with_spectrum,
    worst_error,
)

from torchsketch import LowRank, pinv, sketched_pinv

METHODS = ["rsvd", "two_sided", "nystrom", "cur"]


def facts(A, *arguments, **options):
    X = sketched_pinv(A, *arguments, **options)
    return X.to_dense(), X.rank, X.rank_preserved, X.error


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("method", METHODS)
def test_a_batch_of_every_kind_of_item(library, rng, method, dtype):
    ranks = [0, 2, 5, 6, 15, 5]
    A = np.stack([of_rank(rng, (), 30, 20, rank, dtype, 3) for rank in ranks])
    A[-1, 3, 3] = np.nan
    X, rank, preserved, error = library.call(facts, A, 5, method=method, seed=0)
    assert X.dtype == dtype
    assert_array_equal(rank, [0, 2, 5, 5, 5, -1])
    assert_array_equal(preserved, [1, 1, 1, 0, 0, 0])
    assert np.isnan(X[-1]).all()
    bound = tolerance(dtype, 10)
    assert error[:3].max() < bound < 0.05 < error[3:5].min()
    assert worst_error(A[:3] @ X[:3] @ A[:3], A[:3]) < bound
    assert method == "nystrom" or worst_error(X[:3], truncated_pinv(A[:3], ranks[:3])) < bound


class Implicit:
    def __init__(self, A):
        self.A, self.shape = A, A.shape

    __array_ufunc__ = None

    def __matmul__(self, x):
        return self.A @ x

    def __rmatmul__(self, x):
        return x @ self.A


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.coo_array,
        aslinearoperator,
        Implicit,
        lambda A: LowRank(A, np.eye(20)),
        lambda A: torch.tensor(A).to_sparse(),
        lambda A: Implicit(torch.tensor(A, requires_grad=True)),
    ],
)
def test_sparse_and_matrix_free_input(rng, method, convert):
    A = of_rank(rng, (), 30, 20, 4)
    options = {"method": method, "sketch": "sparse_sign", "seed": 1}
    X = sketched_pinv(convert(A), 4, **options).to_dense()
    assert_allclose(X.tolist(), sketched_pinv(A, 4, **options).to_dense(), atol=1e-10)


@pytest.mark.parametrize("sketch", ["auto", "orthonormal", "trigonometric", "subsample"])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_kinds_of_sketch_and_scales(rng, sketch, scale):
    A = of_rank(rng, (), 200, 400, 25)
    X = sketched_pinv((A * scale).astype(np.float32), 25, sketch=sketch, seed=0)
    assert X.rank_preserved
    assert worst_error(X.to_dense(), truncated_pinv(A, 25) / scale) < tolerance(np.float32, 10)


@pytest.mark.parametrize("method", METHODS)
def test_the_error_is_within_a_factor_of_two(rng, method):
    ratios = []
    for seed in range(120):
        k = np.arange(1, 41)
        A = with_spectrum(rng, (), 60, 40, [0.7**k, 1.0 / k, 1.0 / k**3, 0.2**k][seed % 4])
        X = sketched_pinv(A, 8, method=method, seed=seed)
        ratios.append(X.error / worst_error(A @ X.to_dense() @ A, A))
    assert np.mean(np.abs(np.log2(ratios)) < 1) >= 0.95


@pytest.mark.parametrize("method", METHODS)
def test_growth_to_a_tolerance(rng, method):
    A = with_spectrum(rng, (2,), 150, 100, 0.8 ** np.arange(100))
    X = sketched_pinv(A, tol=1e-3, method=method, seed=0)
    assert X.error.max() <= 1e-3
    assert X.rank.max() < 100
    assert worst_error(A @ X.to_dense() @ A, A) < 2e-3
    with pytest.warns(RuntimeWarning, match="tol=1e-20 was not reached"):
        sketched_pinv(A, tol=1e-20, method=method, seed=0)


@pytest.mark.parametrize("method", ["rsvd", "two_sided", "nystrom"])
def test_power_iterations_help_a_slow_decay(rng, method):
    A = with_spectrum(rng, (), 150, 100, np.arange(1, 101) ** -0.7)
    plain, sharpened = (
        worst_error(
            A @ sketched_pinv(A, 10, method=method, power_iterations=q, seed=0).to_dense() @ A, A
        )
        for q in (0, 3)
    )
    assert sharpened < 1.01 * worst_error(A @ truncated_pinv(A, 10) @ A, A) < plain


@pytest.mark.parametrize("method", ["rsvd", "two_sided", "cur"])
def test_the_gradient_through_an_oversampled_sketch_is_that_of_pinv(tensors, rng, method):
    C, R = (tensors.array(x).requires_grad_() for x in (np.eye(6, 2) * [3, 2], np.eye(2, 6)))
    G = tensors.array(gaussian(rng, (6, 6)))
    X = sketched_pinv(C @ R, 4, oversample=0, method=method, seed=0).to_dense()
    found, expected = (torch.autograd.grad(x, (C, R), G) for x in (X, pinv(C @ R)))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("method", METHODS)
def test_derivatives_of_a_truncated_inverse(rng, method, dtype):
    def inverse(A):
        options = {"oversample": 2, "power_iterations": 1, "seed": 0}
        return sketched_pinv(A, 2, method=method, **options).to_dense()

    A = torch.tensor(
        with_spectrum(rng, (), 7, 6, [2, 2, 1, 0.5, 0.4, 0.3], dtype), requires_grad=True
    )
    assert torch.autograd.gradcheck(inverse, A, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(inverse, A, fast_mode=True)


def test_equal_singular_values_at_the_cut_and_empty_input():
    assert sketched_pinv(np.eye(30), 7, seed=0).rank == 7
    for shape, rank in [((0, 5, 4), 2), ((5, 0), 0), ((5, 4), 0)]:
        X = sketched_pinv(np.ones(shape), rank, seed=0).to_dense()
        assert_array_equal(X, np.zeros(shape).swapaxes(-1, -2), strict=True)


def test_memory_follows_the_nonzeros_and_the_sketch(rng):
    A = scipy.sparse.random_array((50_000, 20_000), density=1e-4, random_state=rng, format="csr")
    tracemalloc.start()
    X = sketched_pinv(A, 20, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert X.rank == 20
    assert peak < 6 * 8 * sum(A.shape) * 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 4}, "rank is 4, but A of shape .* has rank at most 3"),
        ({}, "pass rank, tol, or P and Q"),
        ({"rank": 2, "tol": 0.1}, "leave out rank"),
        ({"Q": np.ones((5, 2))}, r"Q has shape \(5, 2\), but must be \(\.\.\., 3, any\)"),
        ({"P": np.ones((5, 2))}, 'use method="two_sided"'),
        ({"rank": 2, "sketch": "fourier"}, "sketch is 'fourier'; choose"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        sketched_pinv(np.ones((5, 3)), **options)
