import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import (
    FLOATING,
    REAL,
    double,
    gaussian,
    of_rank,
    tolerance,
    truncated_pinv,
    worst_error,
)

from torchsketch import lstsq

SHAPES = [(1, 1), (3, 2), (2, 5), (8, 8), (24, 10), (11, 30), (35, 33), (1100, 6), (5, 1100)]


def squared_misfit(A, B, X, weights=1.0):
    return np.sum(np.abs(double(B) - double(A) @ X) ** 2 * np.asarray(weights)[..., None], axis=-2)


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize("sides", [1, 19])
@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_every_rank_matches_lapack(library, rng, m, n, sides, dtype):
    size = min(m, n)
    ranks = np.array(sorted({0, size // 2, size - 1, size}))
    A = np.stack([of_rank(rng, (), m, n, rank, dtype) for rank in ranks])
    B = gaussian(rng, (len(A), m, sides), dtype) + A @ gaussian(rng, (n, sides), dtype)
    fit, expected = library.call(lstsq, A, B), truncated_pinv(A, ranks) @ B
    assert (fit.solution.dtype, fit.residuals.dtype) == (dtype, B.real.dtype)
    assert_array_equal(fit.rank, ranks)
    assert worst_error(fit.solution, expected) <= tolerance(dtype, 10)
    bound = tolerance(dtype, 10)
    assert_allclose(fit.residuals, squared_misfit(A, B, expected), rtol=bound, atol=bound)


@pytest.mark.parametrize("dtype", REAL)
@pytest.mark.parametrize(("m", "n"), [(9, 6), (6, 9), (70, 40)])
def test_the_solution_is_backward_stable(library, rng, m, n, dtype):
    A = of_rank(rng, (4,), m, n, min(m, n), dtype, condition=1e4)
    B = A @ gaussian(rng, (4, n, 1), dtype)
    X = library.call(lstsq, A, B).solution
    assert worst_error(double(A) @ X, double(B)) <= tolerance(dtype, 1)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize(("m", "n"), [(9, 4), (4, 9), (700, 27)])
@pytest.mark.parametrize("ridge", [None, 0.3])
def test_weights_and_ridge(library, rng, m, n, ridge, dtype):
    A, B = of_rank(rng, (3,), m, n, min(m, n), dtype, 3), gaussian(rng, (3, m, 2), dtype)
    weights = rng.uniform(0.5, 2, (3, m))
    weights[:, 1] = 0
    roots, rank = np.sqrt(weights)[..., None], min(m - (ridge is None), n)
    expected = truncated_pinv(roots * A, rank, ridge or 0.0) @ (roots * B)
    residuals = squared_misfit(A, B, expected, weights)
    A[0, 1], B[1, 1] = np.nan, np.inf
    fit, bound = library.call(lstsq, A, B, weights=weights, ridge=ridge), tolerance(dtype, 20)
    assert_array_equal(fit.rank, rank)
    assert worst_error(fit.solution, expected) <= bound
    assert_allclose(fit.residuals, residuals, rtol=bound, atol=bound)


def test_heavy_rows_need_no_sorting(library):
    """Powell and Reid's example, on which plain Householder QR loses ten digits."""
    A = np.array([[0.0, 2, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1]])
    weights = np.array([1, 1e20, 1e20, 1])
    assert_allclose(library.call(lstsq, A, A.sum(1), weights=weights).solution, 1, rtol=1e-11)


@pytest.mark.parametrize(("m", "n"), [(7, 3), (3, 7), (40, 30)])
@pytest.mark.parametrize(
    ("a", "b", "w"), [(1e-30, 1e-30, 1e-30), (1e30, 1e30, 1e30), (1e30, 1, 1), (1e-15, 1e15, 1e-9)]
)
def test_extreme_scales(library, rng, m, n, a, b, w):
    A = of_rank(rng, (2,), m, n, 2)
    # A larger residual would bring in the square of the condition number.
    B = (A @ gaussian(rng, (2, n, 2)) + gaussian(rng, (2, m, 2)) / m) * [1, 1e-6]
    expected = truncated_pinv(A, 2) @ B * (b / a)
    arrays = [x.astype(np.float32) for x in (A * a, B * b, np.full(m, w))]
    for weights in (None, arrays[2]):
        X = library.call(lstsq, *arrays[:2], weights=weights).solution
        assert worst_error(X, expected, axis=-2) <= tolerance(np.float32, 10)


@pytest.mark.parametrize(
    ("a_shape", "b_shape", "x_shape", "batch"),
    [
        ((4, 3), (4,), (3,), ()),
        ((2, 4, 3), (4,), (2, 3), (2,)),
        ((2, 4, 3), (2, 4), (2, 3), (2,)),
        ((4, 4, 3), (4, 4), (4, 3), (4,)),
        ((2, 4, 3), (4, 5), (2, 3, 5), (2,)),
        ((4, 3), (2, 4, 5), (2, 3, 5), (2,)),
        ((2, 1, 4, 3), (6, 4, 1), (2, 6, 3, 1), (2, 6)),
        ((4, 3), (4, 0), (3, 0), ()),
        ((3, 4), (3, 0), (4, 0), ()),
        ((0, 4, 3), (4, 2), (0, 3, 2), (0,)),
        ((2, 0, 3), (2, 0), (2, 3), (2,)),
        ((4, 0), (4, 2), (0, 2), ()),
    ],
)
def test_shapes_and_broadcasting(library, rng, a_shape, b_shape, x_shape, batch):
    A, B = gaussian(rng, a_shape), gaussian(rng, b_shape)
    fit = library.call(lstsq, A, B)
    vector = len(x_shape) == len(batch) + 1
    B = B[..., None] if vector else B
    X = np.linalg.pinv(A) @ B
    assert (fit.solution.shape, fit.solution.dtype) == (x_shape, X.dtype)
    assert_allclose(fit.solution, X.reshape(x_shape), rtol=1e-10)
    residuals = squared_misfit(A, B, X)
    residuals = residuals[..., 0] if vector else residuals
    assert (fit.residuals.shape, fit.residuals.dtype) == (residuals.shape, residuals.dtype)
    assert_allclose(fit.residuals, residuals)
    assert_array_equal(fit.rank, np.full(batch, min(a_shape[-2:])), strict=True)


def test_dependent_columns(library):
    A = np.array([[0.1, 0.3], [0.2, 0.6], [0.7, 2.1]], np.float32)
    fit = library.call(lstsq, A, np.array([1, 0, 2], np.float32))
    assert fit.rank == 1
    assert_allclose(fit.solution, [5 / 18, 5 / 6], rtol=tolerance(np.float32, 1))


def test_same_call_same_answer(library):
    A, b = np.array([[0.0, 1, 0], [0, 0, 2], [0, 1, 2], [0, 0, 0]]), np.array([1.0, 4, 5, 0])
    for batch in [A[None], np.stack([np.eye(4, 3), A])] * 3:
        fit = library.call(lstsq, batch, b)
        assert fit.rank[-1] == 2
        assert_allclose(fit.solution[-1], [0, 1, 2], atol=1e-14)


@pytest.mark.parametrize("rows", [10_000, 300_000])
def test_tall_float32(library, rows):
    t = np.linspace(100, 140, rows, dtype=np.float32)
    fit = library.call(lstsq, np.stack([t, np.ones_like(t)], 1), 80 - t / 2)
    assert fit.rank == 2
    assert_allclose(fit.solution, [-0.5, 80], rtol=5e-5)


def test_rounding_noise_does_not_grow_with_the_rows(library, rng):
    column = rng.uniform(1, 2, 300_000).astype(np.float32)
    fit = library.call(lstsq, np.stack([column, np.float32(0.3) * column], 1), column)
    assert fit.rank == 1
    assert_allclose(fit.solution, np.array([1, 0.3]) / 1.09, rtol=tolerance(np.float32, 1))


def test_units(library):
    t = 1.7e9 + 60 * np.arange(100.0)
    A = np.stack([t, np.ones_like(t)], 1)
    fit = library.call(lstsq, A, 0.01 * (t - 1.7e9) + 5, equilibrate=True)
    assert fit.rank == 2
    assert_allclose(fit.solution, [0.01, -16999995], rtol=1e-9)


@pytest.mark.parametrize(("m", "n"), [(8, 4), (3, 5)])
def test_equilibration_with_the_other_options(library, rng, m, n):
    A = of_rank(rng, (), m, n, 3, condition=100) * np.geomspace(0.1, 10, n)
    A[:, 1] = 0
    B, weights = gaussian(rng, (m, 2)), rng.uniform(1, 2, m)
    WA, WB = np.sqrt(weights)[:, None] * A, np.sqrt(weights)[:, None] * B
    norms = np.where(np.arange(n) == 1, 1, np.linalg.norm(WA, axis=0))
    sigma = np.linalg.svd(WA / norms, compute_uv=False)
    cut = WA / norms @ truncated_pinv(WA / norms, 2) @ WA
    cases = [
        ({}, truncated_pinv(WA / norms, 3) @ WB / norms[:, None], 3),
        ({"ridge": 0.1}, truncated_pinv(WA, 3, 0.1) @ WB, min(m, n)),
        ({"ridge": 0.1, "atol": np.mean(sigma[1:3])}, truncated_pinv(cut, 2, 0.1) @ WB, 2),
    ]
    for options, expected, rank in cases:
        fit = library.call(lstsq, A, B, weights=weights, equilibrate=True, **options)
        assert fit.rank == rank
        assert worst_error(fit.solution, expected) <= tolerance(np.float64, 1e3)
        assert_allclose(fit.residuals, squared_misfit(A, B, expected, weights), atol=1e-12)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("culprit", ["A", "B", "weights", "ridge", "rtol"])
@pytest.mark.parametrize("equilibrate", [False, True])
def test_one_bad_item(library, culprit, wide, equilibrate):
    A = np.array([[2, 0], [0, 4], [0, 0]], np.float32)
    A = np.stack([A.T if wide else A] * 3)
    for value in [np.nan] if culprit == "rtol" else [np.nan, np.inf]:
        given = {"A": A.copy(), "B": np.ones(A.shape[:2], np.float32)}
        given.setdefault(culprit, np.ones(A.shape[:2]) if culprit == "weights" else np.zeros(3))
        given[culprit].reshape(3, -1)[1, 0] = value
        arguments = given.pop("A"), given.pop("B")
        fit = library.call(lstsq, *arguments, equilibrate=equilibrate, **given)
        assert_array_equal(fit.rank, [2, -1, 2])
        assert np.isnan(fit.solution[1]).all()
        assert np.isnan(fit.residuals[1])
        assert_allclose(fit.solution[::2, :2], [[0.5, 0.25]] * 2, rtol=1e-6)
        with pytest.raises(ValueError, match=r"item 1 of .* NaN or inf"):
            library.call(lstsq, *arguments, equilibrate=equilibrate, check_finite=True, **given)
