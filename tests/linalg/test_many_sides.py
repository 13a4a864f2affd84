"""One A for many B, by broadcasting or as columns."""

import numpy as np
import pytest
from support.matrices import (
    FLOATING,
    double,
    gaussian,
    of_rank,
    tolerance,
    truncated_pinv,
    worst_error,
)

from torchsketch import lstsq


@pytest.mark.parametrize("sides", [(700, 1), (3, 230, 2), (1031,)])
@pytest.mark.parametrize(
    ("m", "n", "rank", "condition"),
    [(40, 12, 12, 1e4), (40, 12, 5, 10), (12, 40, 12, 1e4), (30, 30, 30, 10)],
)
@pytest.mark.parametrize("dtype", FLOATING)
def test_each_column_is_accurate(on_cpu, rng, dtype, m, n, rank, condition, sides):
    A = of_rank(rng, (), m, n, rank, dtype, condition)
    B = A @ gaussian(rng, (*sides[:-1], n, sides[-1]), dtype)
    fit = on_cpu.call(lstsq, A, B)
    assert worst_error(fit.solution, truncated_pinv(A, rank) @ B, -2) < tolerance(dtype, condition)
    assert fit.rank.shape == sides[:-1]
    assert (fit.rank == rank).all()


@pytest.mark.parametrize("nrhs", [1, 300])
def test_options_and_failures_stay_with_their_items(library, rng, nrhs):
    count = 600 // nrhs + 2
    A, B = of_rank(rng, (2,), 40, 12, 12), gaussian(rng, (count, 2, 40, nrhs))
    weights, ridge = rng.uniform(0.5, 2, (2, 40)), np.array([0, 0.3])
    weights[:, 0] = 0
    roots = np.sqrt(weights)[..., None]
    X = truncated_pinv(roots * A, [12, 12], ridge) @ (roots * B)
    squares = ((roots * (B - double(A) @ X)) ** 2).sum(axis=-2)
    B[0, 0, 0, 0] = B[1, 1, 5, -1] = X[1, 1] = squares[1, 1] = np.nan
    fit = library.call(lstsq, A, B, weights=weights, ridge=ridge)
    np.testing.assert_allclose(fit.solution, X, atol=1e-12)
    np.testing.assert_allclose(fit.residuals, squares, rtol=1e-12)
    assert np.argwhere(fit.rank != 12).tolist() == [[1, 1]]
    assert fit.rank[1, 1] == -1


def test_a_matrix_that_is_not_finite_fails_all_its_items(on_cpu, rng):
    A = gaussian(rng, (2, 1, 40, 12))
    A[1, 0, 3, 3] = np.inf
    fit = on_cpu.call(lstsq, A, gaussian(rng, (1, 600, 40, 1)))
    assert (fit.rank == [[12], [-1]]).all()
    assert np.isfinite(fit.solution[0]).all()
    assert np.isnan(fit.solution[1]).all()


def test_the_results_are_contiguous(rng):
    fit = lstsq(gaussian(rng, (40, 12)), gaussian(rng, (3, 300, 40, 2)))
    assert all(x.flags.c_contiguous and x.flags.writeable for x in fit)
