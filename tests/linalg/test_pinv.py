import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import (
    FLOATING,
    REAL,
    H,
    double,
    eps,
    gaussian,
    of_rank,
    tolerance,
    truncated_pinv,
    with_spectrum,
    worst_error,
)

from torchsketch import lstsq, pinv

# Both sides of every boundary between kernels, with sizes that do not fill a vector.
SHAPES = [(1, 1), (2, 2), (5, 1), (3, 4), (7, 7), (16, 9), (13, 31), (33, 33), (131, 5), (40, 1100)]


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_every_rank_matches_lapack(library, rng, m, n, dtype):
    size = min(m, n)
    ranks = np.array(sorted({0, 1, size // 2, size - 1, size}) * (5 if m * n < 500 else 1))
    A = np.stack([of_rank(rng, (), m, n, rank, dtype, condition=50) for rank in ranks])
    X, rank = library.call(pinv, A, return_rank=True)
    assert (X.dtype, rank.dtype) == (dtype, np.int64)
    assert_array_equal(rank, ranks)
    assert worst_error(X, truncated_pinv(A, ranks)) <= tolerance(dtype, 50)


@pytest.mark.parametrize("dtype", REAL)
@pytest.mark.parametrize(("m", "n"), [(4, 4), (16, 16), (9, 20), (64, 48)])
@pytest.mark.parametrize("share", [1, 0.5])
def test_equal_singular_values_are_inverted_to_a_few_eps(library, rng, m, n, share, dtype):
    rank = int(min(m, n) * share)
    A = of_rank(rng, (3,), m, n, rank, dtype, condition=1)
    assert worst_error(library.call(pinv, A), truncated_pinv(A, rank)) <= tolerance(dtype, 1)


@pytest.mark.parametrize("seed", range(12))
def test_penrose_identities(library, seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 45, 2)
    dtype, condition = FLOATING[seed % 4], 10 ** rng.uniform(0, 3.5)
    A = of_rank(rng, (3,), m, n, rng.integers(1, min(m, n) + 1), dtype, condition)
    A, X = double(A), double(library.call(pinv, A))
    bound = tolerance(dtype, condition)
    assert worst_error(A @ X @ A, A) <= bound
    assert worst_error(X @ A @ X, X) <= bound
    assert worst_error(H(A @ X), A @ X) <= bound
    assert worst_error(H(X @ A), X @ A) <= bound


@pytest.mark.parametrize(("m", "n"), [(3, 3), (8, 5), (26, 40)])
@pytest.mark.parametrize(("dtype", "decades"), [(np.float32, 30), (np.float64, 290)])
def test_mixed_batch_at_every_scale(library, rng, m, n, dtype, decades):
    size, count = min(m, n), 23
    ranks = rng.choice([size, size, size // 2, 0], count)
    A = np.stack([of_rank(rng, (), m, n, rank) for rank in ranks])
    scales = 10.0 ** np.linspace(-decades, decades, count)[:, None, None]
    A = (A * scales).astype(dtype)
    expected = truncated_pinv(A / scales, ranks) / scales
    bad = np.isin(np.arange(count), [2, 9, 22])
    A[bad, 1, 2] = [np.nan, np.inf, -np.inf]
    X, rank = library.call(pinv, A, return_rank=True)
    assert_array_equal(rank, np.where(bad, -1, ranks))
    assert np.isnan(X[bad]).all()
    assert worst_error(X[~bad], expected[~bad]) <= tolerance(dtype, 10)


@pytest.mark.parametrize("scale", [2.0**-127, 2.0**126])
def test_the_ends_of_the_exponent_range(library, scale):
    A = np.array([[2, 0], [0, 1], [0, 0]], np.float32) * np.float32(scale)
    assert_allclose(double(library.call(pinv, A)) * scale, [[0.5, 0, 0], [0, 1, 0]], atol=1e-6)


@pytest.mark.parametrize(("m", "n"), [(6, 4), (4, 6), (30, 28)])
def test_an_item_does_not_depend_on_its_neighbours(library, rng, m, n):
    A = np.stack([of_rank(rng, (), m, n, r, np.float32) for r in rng.choice([4, 4, 4, 3, 1], 20)])
    A[7] = np.nan
    together = library.call(pinv, A)
    for index in range(0, 20, 3):
        assert_allclose(together[index], library.call(pinv, A[index]), rtol=0, atol=2e-5)


@pytest.mark.parametrize(("m", "n"), [(6, 4), (4, 6), (30, 28)])
def test_cutoffs(library, rng, m, n):
    A = with_spectrum(rng, (4,), m, n, [8, 4, 2, 1])
    cases = [
        ({"rtol": 0.3}, 2),
        ({"atol": 1.5}, 3),
        ({"atol": 1.5, "rtol": 0.6}, 1),
        ({"atol": 9}, 0),
        ({"rtol": np.array([0.1, 0.2, 0.3, 0.6])}, [4, 3, 2, 1]),
        ({"atol": np.array([0.0, 1.5, 3, 9])}, [4, 3, 2, 0]),
    ]
    for options, ranks in cases:
        X, rank = library.call(pinv, A, return_rank=True, **options)
        assert_array_equal(rank, ranks)
        assert worst_error(X, truncated_pinv(A, ranks)) <= tolerance(np.float64, 8)


@pytest.mark.parametrize("size", [5, 50])
@pytest.mark.parametrize(("factor", "dropped"), [(0.5, 0), (0.97, 0), (1.03, 1)])
def test_a_singular_value_near_the_cutoff(library, rng, size, factor, dropped):
    A = with_spectrum(rng, (2,), size, size, [1] * (size - 1) + [1e-3])
    _, rank = library.call(pinv, A, rtol=factor * 1e-3, return_rank=True)
    assert_array_equal(rank, size - dropped)


def test_kahan_matrix_whose_diagonal_hides_its_rank(library):
    size, angle = 60, 1.1
    A = np.eye(size) - np.cos(angle) * np.triu(np.ones((size, size)), 1)
    A *= np.sin(angle) ** np.arange(size)[:, None]
    X, rank = library.call(pinv, A, rtol=1e-8, return_rank=True)
    assert rank == size - 1
    assert worst_error(X, truncated_pinv(A, size - 1)) <= tolerance(np.float64, 1e4)


def test_atol_or_a_zero_rtol_turns_the_default_cutoff_off(library):
    A = np.diag([1, 1e-20]).astype(np.float32)
    assert library.call(pinv, A)[1, 1] == 0
    assert library.call(pinv, A, rtol=0)[1, 1] == pytest.approx(1e20)
    assert library.call(pinv, A, atol=1e-25)[1, 1] == pytest.approx(1e20)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize(("m", "n"), [(6, 4), (4, 6), (30, 28)])
def test_ridge(library, rng, m, n, dtype):
    A, size = of_rank(rng, (4,), m, n, 3, dtype), min(m, n)
    ridge = np.array([0, 1e-2, 1, 1e12])
    X, rank = library.call(pinv, A, ridge=ridge, return_rank=True)
    assert_array_equal(rank, [3, size, size, size])
    assert worst_error(X, truncated_pinv(A, rank, ridge)) <= tolerance(dtype, 10)
    X, rank = library.call(pinv, A, ridge=ridge, rtol=0.2, return_rank=True)
    assert_array_equal(rank, 2)
    assert worst_error(X, truncated_pinv(A, 2, ridge)) <= tolerance(dtype, 10)
    assert_array_equal(library.call(pinv, 0 * A, ridge=0.5), 0)


@pytest.mark.parametrize(("scale", "ridge"), [(1e-30, 1e-60), (1e30, 1e60), (1e-30, 1.0)])
def test_ridge_at_extreme_scales(library, rng, scale, ridge):
    A = (of_rank(rng, (), 5, 3, 3) * scale).astype(np.float32)
    X = library.call(pinv, A, ridge=ridge)
    assert X.dtype == np.float32
    assert worst_error(X, truncated_pinv(A, 3, ridge)) <= tolerance(np.float32, 10)


def test_options_broadcast_with_the_batch(library, rng):
    A, ridge = gaussian(rng, (2, 1, 4, 3)), np.array([0.1, 1, 10])
    expected = truncated_pinv(np.broadcast_to(A, (2, 3, 4, 3)), 3, ridge)
    assert worst_error(library.call(pinv, A, ridge=ridge), expected) <= tolerance(np.float64, 10)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_hermitian_reads_the_lower_triangle(library, rng, dtype):
    B = of_rank(rng, (3,), 5, 5, 3, dtype, condition=3)
    A = (B * [1, -1, 1, -1, 1]) @ H(B)
    junk = np.where(np.triu(np.ones((5, 5), bool), 1), np.nan, A)
    X = library.call(pinv, junk, hermitian=True, rtol=1e-12)
    assert_allclose(X, np.linalg.pinv(A, 1e-12), rtol=1e-9)


@pytest.mark.parametrize("shape", [(0, 3, 2), (2, 0, 3), (3, 0), (0, 0)])
def test_empty_axes(library, shape):
    X, rank = library.call(pinv, np.zeros(shape, np.float32), return_rank=True)
    assert (X.shape, X.dtype) == ((*shape[:-2], shape[-1], shape[-2]), np.float32)
    assert_array_equal(rank, np.zeros(shape[:-2], np.int64), strict=True)


def test_large_items_that_the_kernels_hand_back(library, rng):
    A = np.stack([of_rank(rng, (), 300, 270, rank, np.float32) for rank in (270, 135, 269)])
    X, rank = library.call(pinv, A, return_rank=True)
    assert_array_equal(rank, [270, 135, 269])
    assert worst_error(X, truncated_pinv(A, rank)) <= tolerance(np.float32, 10)


def test_noise_is_not_inverted(library):
    A = np.outer([1, 2, 3], [0.1, 0.7, 0.3]).astype(np.float32)
    assert_allclose(library.call(pinv, A), A.T / 8.26, rtol=30 * eps(np.float32))


@pytest.mark.parametrize("dtype", REAL)
@pytest.mark.parametrize("size", [2, 3, 4])
def test_rounded_outer_products_have_rank_one(library, rng, size, dtype):
    A = gaussian(rng, (600, size, 1), dtype) * gaussian(rng, (600, 1, size), dtype)
    assert_array_equal(library.call(pinv, A, return_rank=True)[1], 1)


def test_infinity_does_not_hang(library):
    A = np.array([[np.inf, 2, 1], [2, 5, 1], [1, 1, 7]])
    assert np.isnan(library.call(pinv, A)).all()


LARGE_SPECTRA = {
    "half rank": lambda n: (np.geomspace(1, 0.1, n // 2), None),
    "one short": lambda n: (np.geomspace(1, 0.1, n - 1), None),
    "noise and a cut": lambda n: (np.r_[np.linspace(1, 0.1, n - 30), 2e-3, 1e-4], 1e-2),
    "a few cut": lambda n: (np.r_[np.linspace(1, 0.1, n - 4), 1.2e-2, 0.8e-2, 1e-3, 1e-6], 1e-2),
    "none cut, just": lambda n: (np.r_[np.linspace(1, 0.1, n - 1), 1.05e-2], 1e-2),
    "many cut": lambda n: (np.r_[np.linspace(1, 0.1, n - 60), np.full(60, 5e-3)], 1e-2),
}


@pytest.mark.sanitize
@pytest.mark.parametrize("spectrum", LARGE_SPECTRA)
@pytest.mark.parametrize(
    ("m", "n", "dtype"), [(130, 101, np.float32), (290, 300, np.float64), (301, 300, np.complex64)]
)
def test_large_matrices_that_lose_singular_values(kernels, rng, m, n, dtype, spectrum):
    sigma, rtol = LARGE_SPECTRA[spectrum](min(m, n))
    A, rank = with_spectrum(rng, (2,), m, n, sigma, dtype), np.sum(sigma > (rtol or 0))
    expected, allowed = truncated_pinv(A, rank), tolerance(dtype, 1 / sigma[rank - 1])
    for array in (np.array, torch.tensor):
        X, found = pinv(array(A), rtol=rtol, return_rank=True)
        assert found.tolist() == [rank] * 2
        assert worst_error(np.asarray(X), expected) < allowed
        x = lstsq(array(A), array(A[..., :3]), rtol=rtol).solution
        assert worst_error(np.asarray(x), expected @ A[..., :3]) < allowed


@pytest.mark.parametrize("size", [110, 260])
def test_large_matrices_with_repeated_and_zero_columns(library, rng, size):
    A = rng.standard_normal((size + 40, size))
    A[:, 5], A[:, 50], A[:, 70:73] = A[:, 2], 0, A[:, :3]
    X, rank = library.call(pinv, A, return_rank=True)
    assert rank == size - 5
    assert worst_error(X, truncated_pinv(A, rank)) < tolerance(np.float64, 40)


def test_a_complex_singular_value_at_the_cutoff_is_kept_or_dropped_whole(library, rng):
    A = with_spectrum(rng, (300,), 4, 3, [1, 0.8, 0.05], np.complex128)
    X, rank = library.call(pinv, A, atol=0.05, return_rank=True)
    assert set(rank.tolist()) == {2, 3}
    assert worst_error(X, truncated_pinv(A, rank)) < tolerance(np.float64, 20)


@pytest.mark.parametrize("n", [9, 130])
def test_a_constant_complex_matrix(kernels, n):
    """Its QR shrinks each column by eps at each step, down into the subnormal numbers."""
    X, rank = pinv(torch.full((n + 1, n), 0.1, dtype=torch.complex64), return_rank=True)
    assert rank == 1
    assert worst_error(X.numpy(), np.full((n, n + 1), 10 / n / (n + 1))) < n * tolerance(
        np.float32, 1
    )
