"""Input on which a plain QR loses digits that the problem has: small ridges and heavy rows."""

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from support import solves
from support.matrices import (
    H,
    double,
    eps,
    gaussian,
    of_rank,
    tolerance,
    truncated_pinv,
    worst_error,
)

from torchsketch import lstsq, pinv

SMALL_RIDGES = np.array([1e-2, 1e-4, 1e-6, 1e-9, 1e-12, 1e-16, 1e-24])


def test_equal_columns_get_equal_entries(library, rng):
    column, b = gaussian(rng, (3000, 1), np.float32), gaussian(rng, 3000, np.float32)
    A, b = np.tile(column, 2), b + column[:, 0]
    fit = library.call(lstsq, A, b, ridge=SMALL_RIDGES)
    expected = truncated_pinv(np.broadcast_to(A, (7, 3000, 2)), 1, SMALL_RIDGES) @ b
    assert_allclose(fit.solution, expected, rtol=tolerance(np.float32, 1))
    assert_array_equal(fit.rank, 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize(
    ("m", "n", "rank"), [(4, 4, 1), (24, 10, 5), (6, 15, 5), (600, 30, 29), (30, 600, 12)]
)
def test_a_small_ridge_is_as_accurate_as_none(library, rng, m, n, rank, dtype):
    A, B = of_rank(rng, (7,), m, n, rank, dtype, 3), gaussian(rng, (7, m, 2), dtype)
    expected = truncated_pinv(A, rank, SMALL_RIDGES)
    assert worst_error(library.call(pinv, A, ridge=SMALL_RIDGES), expected) <= tolerance(dtype, 3)
    # A larger residual would bring in the square of the condition number.
    B = B / 4 + A @ gaussian(rng, (n, 2), dtype)
    found = library.call(lstsq, A, B, ridge=SMALL_RIDGES).solution
    assert worst_error(found, expected @ B) <= tolerance(dtype, 3)


@pytest.mark.parametrize("form", ["direct", "sketch", "sparse"])
@pytest.mark.parametrize(("m", "n", "rank"), [(2000, 6, 4), (6, 2000, 4), (2200, 230, 200)])
@pytest.mark.parametrize("ridge", [1e-5, 1e-20])
def test_a_small_ridge_on_large_and_sketched_systems(rng, m, n, rank, ridge, form):
    A = of_rank(rng, (), m, n, rank, np.float32, 3)
    B = gaussian(rng, (m, 1), np.float32) / 10 + A @ gaussian(rng, (n, 1), np.float32)
    given, method = (scipy.sparse.csr_array(A), "auto") if form == "sparse" else (A, form)
    fit = lstsq(given, B, ridge=ridge, method=method)
    assert worst_error(fit.solution, truncated_pinv(A, rank, ridge) @ B) <= tolerance(np.float32, 3)
    assert fit.rank == min(m, n)


def test_a_column_that_is_a_small_difference_of_two(library, rng):
    start, duration = rng.integers(1000, 2000, 50), rng.integers(1, 100, 50)
    A, b = (
        np.stack([start, start + duration, duration], 1).astype(np.float32),
        gaussian(rng, (50, 1), np.float32),
    )
    found = library.call(lstsq, A, b, ridge=1e-6).solution
    assert worst_error(found, truncated_pinv(A, 2, 1e-6) @ b) <= tolerance(np.float32, 100)


@pytest.mark.parametrize("repeated", [False, True])
def test_a_ridge_drops_no_column_for_its_units(library, rng, repeated):
    A, b = gaussian(rng, (40, 4), np.float32), gaussian(rng, (40, 1), np.float32)
    A[:, 1] *= 1e8
    A[:, 3] = A[:, 2] if repeated else A[:, 3]
    expected = solves.exactly(double(A), np.ones(40), np.float64(0.1), double(b), np.zeros((4, 1)))[
        0
    ]
    assert_allclose(library.call(lstsq, A, b, ridge=0.1).solution, expected, rtol=1e-4)


@pytest.mark.parametrize("create_graph", [False, True])
@pytest.mark.parametrize(("m", "n"), [(9, 4), (4, 9), (700, 27)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gradients_under_a_small_ridge(tensors, rng, m, n, dtype, create_graph):
    """They are those of the matrix without its noise, along every direction."""
    C, R = rng.integers(-4, 5, (m, 2)), rng.integers(-4, 5, (2, n))
    A, ridge = (C @ R).astype(dtype), dtype(1e-4)
    B, G = gaussian(rng, (m, 2), dtype), gaussian(rng, (n, 2), dtype)
    expected = solves.gradients(solves.exactly, *map(double, (A, B, np.ones(m), ridge, G)))
    A, B = (tensors.array(x).requires_grad_() for x in (A, B))
    x = lstsq(A, B, ridge=float(ridge)).solution
    found = torch.autograd.grad(x, [A, B], tensors.array(G), create_graph=create_graph)
    for gradient, exact in zip(found, expected, strict=False):
        assert worst_error(tensors.host(gradient), exact) <= tolerance(dtype, 10)


@pytest.mark.parametrize("equilibrate", [False, True])
@pytest.mark.parametrize(("m", "n"), [(4, 8), (26, 700)])
@pytest.mark.parametrize("units", [1e4, 1e8, 1e14])
def test_units_in_a_wide_system(library, rng, m, n, units, equilibrate):
    A, b = gaussian(rng, (m, n), np.float32), gaussian(rng, (m, 1), np.float32)
    A[:, n // 2] *= units
    expected = (
        solves.exactly(double(H(A)), np.ones(n), np.float64(0.1), np.zeros((n, 1)), double(b))[3]
        if n < 10
        else solves.by_sorted_qr(double(H(A)), np.ones(n), 0.1, np.zeros((n, 1)), double(b))[3]
    )
    found = library.call(lstsq, A, b, ridge=0.1, equilibrate=equilibrate).solution
    scales = np.abs(A).max(axis=0)[:, None]
    assert worst_error(found * scales, expected * scales) <= tolerance(np.float32, 1)


@pytest.mark.parametrize("place", [0, 3, 7])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_heavy_row_that_starts_with_zeros(library, rng, place, dtype):
    A, b = np.vander(np.linspace(-1, 1, 9), 3).astype(dtype), gaussian(rng, (9, 1), dtype)
    weights = np.where(np.isin(np.arange(9), [4, place]), 1e12, 1).astype(np.float32)
    expected = solves.exactly(double(A), double(weights), 0.0, double(b), np.zeros((3, 1)))[0]
    found = library.call(lstsq, A, b, weights=weights, rtol=0).solution
    assert worst_error(found, expected) <= 30 * eps(dtype)


def test_each_attempt_leaves_its_neighbours_bits_alone(rng):
    A = np.stack(
        [of_rank(rng, (), 7, 4, rank, np.float32) for rank in rng.choice([4, 4, 2, 1], 200)]
    )
    A[::3, 2] *= 1e5
    ridge = rng.choice([0, 1e-8, 1], 200).astype(np.float32)
    together = pinv(A, ridge=ridge)
    for index in range(200):
        assert_array_equal(together[index], pinv(A[index], ridge=ridge[index]))


@pytest.mark.parametrize("offset", [1e3, 1e4, 1e5, 3e5])
@pytest.mark.parametrize(("m", "n"), [(8, 3), (120, 80), (300, 200), (20, 50)])
@pytest.mark.parametrize("ridge", [1, 1e-3])
def test_a_ridge_keeps_the_directions_that_an_offset_makes_small(kernels, rng, m, n, offset, ridge):
    A, x = (gaussian(rng, (3, m, n)) + offset).astype(np.float32), gaussian(rng, (n, 1))
    A, B = torch.tensor(A), torch.tensor(A @ (x - x.mean())).float()

    def by_stacked_qr(A, B):
        Q, R = torch.linalg.qr(torch.cat([A, ridge**0.5 * torch.eye(n).expand(3, n, n)], 1))
        return torch.linalg.solve_triangular(R, Q[:, :m].mT @ B, upper=True).numpy()

    exact = by_stacked_qr(A.double(), B.double())
    error = worst_error(lstsq(A, B, ridge=ridge).solution.numpy(), exact)
    assert error <= 10 * worst_error(by_stacked_qr(A, B), exact)


@pytest.mark.parametrize("equilibrate", [False, True])
def test_subnormal_complex_columns_are_as_real_ones(library, equilibrate):
    A, b = np.vander(np.linspace(0, 0.1, 100), 49, increasing=True), np.linspace(1, 2, 100)
    expected = truncated_pinv(A, 49, 1e-6) @ b
    given = A.astype(np.complex64), b.astype(np.complex64)
    solution = library.call(lstsq, *given, ridge=1e-6, equilibrate=equilibrate).solution
    assert worst_error(solution, expected, -1) <= tolerance(np.float32, 1e4)
