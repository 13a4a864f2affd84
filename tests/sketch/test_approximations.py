import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import H, gaussian, of_rank, tolerance, with_spectrum, worst_error

from torchsketch import cur, nystrom, pivoted_qr, randomized_svd


def by_svd(A, rank, **options):
    U, S, Vh = randomized_svd(A, rank, seed=0, **options)
    return (U * S[..., None, :]) @ Vh


APPROXIMATIONS = [
    by_svd,
    lambda A, rank, **options: nystrom(A, rank, seed=0, **options).to_dense(),
    lambda A, rank, **options: cur(A, rank, seed=0, **options).to_dense(),
]


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("approximate", APPROXIMATIONS)
def test_exact_at_low_rank_and_near_optimal_otherwise(library, rng, approximate, dtype):
    sigma = 0.5 ** np.arange(20)
    A = with_spectrum(rng, (2,), 30, 20, [sigma * (sigma > 0.2), sigma], dtype)
    found = library.call(approximate, A, 6)
    assert found.dtype == dtype
    assert worst_error(found[0], A[0]) < tolerance(dtype, 4)
    assert worst_error(found[1], A[1]) < 4 * sigma[6]


def test_the_factors_are_what_they_claim(rng):
    A = of_rank(rng, (), 30, 20, 3, np.complex128)
    U, S, Vh = randomized_svd(A, 5, seed=0)
    assert_allclose([H(U) @ U, Vh @ H(Vh)], [np.eye(5)] * 2, atol=1e-14)
    assert_allclose(S, np.linalg.svd(A, compute_uv=False)[:5], atol=1e-14)
    C, _, R = found = cur(A, 3, seed=0)
    assert_array_equal(C, A[:, found.columns])
    assert_array_equal(R, A[found.rows])


@pytest.mark.parametrize("approximate", APPROXIMATIONS)
@pytest.mark.parametrize("sigma", [[2, 2, 1, 0.5, 0.2], [2, 1]])
def test_gradients(rng, approximate, sigma):
    C = torch.tensor(with_spectrum(rng, (), 7, len(sigma), sigma), requires_grad=True)
    R = torch.tensor(of_rank(rng, (), len(sigma), 6, len(sigma), condition=1), requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda C, R: approximate(C @ R, 3, oversample=1), (C, R), fast_mode=True
    )


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(("m", "n", "rank"), [(9, 6, None), (6, 9, None), (12, 10, 4)])
def test_pivoted_qr_is_lapacks(library, rng, m, n, rank, dtype):
    A = of_rank(rng, (3,), m, n, min(m, n), dtype, 1e9)
    for item, Q, R, pivots in zip(A, *library.call(pivoted_qr, A, rank), strict=True):
        k, (_, triangle, expected) = len(R), scipy.linalg.qr(item, pivoting=True)
        assert_array_equal(pivots[:k], expected[:k])
        assert sorted(pivots) == list(range(n))
        assert_allclose(H(Q) @ Q, np.eye(k), atol=1e-14)
        tail = np.linalg.norm(triangle[k:])
        assert np.linalg.norm(item[:, pivots] - Q @ R) == pytest.approx(tail, abs=1e-14)


@pytest.mark.parametrize("condition", [1, 1e12])
def test_the_short_cut_for_many_columns_gives_lapacks_pivots(rng, condition):
    A = of_rank(rng, (), 30, 20_000, 30, condition=condition)
    assert_array_equal(pivoted_qr(A)[2][:30], scipy.linalg.qr(A, pivoting=True)[2][:30])


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_derivatives_of_factors(rng, dtype):
    def factors(A):
        U, S, Vh = randomized_svd(A, 2, oversample=1, seed=0)
        return *pivoted_qr(A, 3)[:2], S, U[:, :1] @ Vh[:1]

    A = torch.tensor(gaussian(rng, (5, 4), dtype), requires_grad=True)
    assert torch.autograd.gradcheck(factors, A, fast_mode=True)
    assert torch.autograd.gradgradcheck(factors, A, fast_mode=True)
