"""Results mean what they say on spectra that decay smoothly, at any scale."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from support.matrices import (
    FLOATING,
    H,
    double,
    eps,
    gaussian,
    of_rank,
    truncated_pinv,
    with_spectrum,
    worst_error,
)

import torchsketch as ts

METHODS = ["rsvd", "two_sided", "nystrom", "cur"]
X, Y = np.linspace(0, 1, 120)[:, None], np.linspace(0, 1, 90)
KERNELS = {
    "gauss": np.exp(-50 * (X - Y) ** 2),
    "runge": 1 / (1 + 25 * (X - 1.3 * Y) ** 2),
    "cauchy": 1 / (0.05 + X + Y),
}


def sweep(test):
    for name, values in (("name", KERNELS), ("scale", [1e-20, 1, 1e20]), ("dtype", FLOATING)):
        test = pytest.mark.parametrize(name, values)(test)
    return test


def kernel(name, scale, dtype):
    phases = np.exp(3j * X * Y) if np.issubdtype(dtype, np.complexfloating) else 1
    return (KERNELS[name] * phases * scale).astype(dtype)


@pytest.fixture(scope="module")
def faces(data):
    return scipy.io.loadmat(data / "fields" / "olivettifaces.mat")["faces"].T.astype(np.float32)


def approximations(A, rank):
    (U, S, Vh), (Q, R, pivots) = ts.randomized_svd(A, rank, seed=0), ts.pivoted_qr(A, rank)
    skeleton = ts.cur(A, rank, seed=0)
    found = U * S @ Vh, (Q @ R)[:, np.argsort(pivots)], ts.nystrom(A, rank, seed=0).to_dense()
    return *found, skeleton.to_dense(), skeleton.C @ skeleton.U @ skeleton.R


def assert_improves(A, ranks):
    """Down to the floor that rounding sets, which for the product C U R is the root of eps."""
    errors = np.array([[worst_error(x, double(A)) for x in approximations(A, k)] for k in ranks])
    floors = np.r_[[500 * eps(A.dtype)] * 4, np.sqrt(eps(A.dtype))]
    assert (errors[1:] <= np.maximum(np.minimum.accumulate(errors)[:-1], floors)).all()
    assert (errors[-1] <= floors).all()


@sweep
def test_more_rank_is_never_worse_and_all_of_it_reproduces_the_matrix(name, scale, dtype):
    assert_improves(kernel(name, scale, dtype), [5, 15, 30, 60, 90])


def test_the_same_on_public_data(data, faces):
    assert_improves(faces[:80, ::16], [5, 20, 50, 80])
    assert_improves(
        scipy.io.mmread(data / "lstsq" / "ash219.mtx").toarray().astype(float), [10, 40, 85]
    )


@sweep
@pytest.mark.parametrize("method", METHODS)
def test_a_preserved_rank_means_the_pseudoinverse(name, scale, dtype, method):
    A, claims = kernel(name, scale, dtype), 0
    sigma = np.linalg.svd(double(A), compute_uv=False)
    for seed, (rank, rtol) in enumerate((k, r) for k in (4, 10, 25, 90) for r in (0.3, 1e-2, 1e-4)):
        X, expected = (
            ts.sketched_pinv(A, rank, method=method, rtol=rtol, seed=seed),
            np.sum(sigma > rtol * sigma[0]),
        )
        if X.rank_preserved:
            claims += 1
            assert X.rank == expected
            assert (
                X.kind == "{1,2}" or worst_error(X.to_dense(), truncated_pinv(A, expected)) < 0.15
            )
    assert claims >= 3 or method == "cur"


@pytest.mark.parametrize("method", METHODS)
def test_a_rank_that_is_lost_is_not_claimed(method):
    for seed in range(10):
        options = {"method": method, "seed": seed}
        assert not ts.sketched_pinv(
            np.diag(np.float32([1] * 20 + [2e-4])), 20, **options
        ).rank_preserved
        assert not ts.sketched_pinv(
            np.eye(50, dtype=np.float32), 1, rtol=0.3, **options
        ).rank_preserved


def test_an_inner_that_is_no_inverse_is_noticed(rng):
    A, options = of_rank(rng, (), 30, 20, 4, condition=1e4), {"method": "two_sided", "seed": 0}
    assert ts.sketched_pinv(
        A, 4, inner=lambda B: np.linalg.pinv(B, 1e-10), **options
    ).rank_preserved
    for wrong in (H, lambda B: np.linalg.pinv(B, 1e-3)):
        assert not ts.sketched_pinv(A, 4, inner=wrong, **options).rank_preserved


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rows", [100, 400])
def test_square_sketches_lose_nothing(method, rows):
    A = np.eye(rows, 100, dtype=np.float32)
    for seed in range(6):
        X = ts.sketched_pinv(A, 100, method=method, seed=seed)
        assert (X.rank, X.rank_preserved) == (100, True)
        assert_allclose(X @ A, np.eye(100), atol=1e-4)


def test_a_tolerance_is_met(rng, faces):
    lone = with_spectrum(rng, (), 60, 40, [1] * 16 + [0.42])
    for A, seeds in ((faces[:, ::4], 40), (lone, 200)):
        for seed in range(seeds):
            X = ts.sketched_pinv(A, tol=0.1, seed=seed)
            assert worst_error((A @ X.left) @ (X.right @ A), A) <= 0.1


@pytest.mark.parametrize("rank", [10, 100])
def test_automatic_power_iterations_nearly_reach_the_best_error(faces, rank):
    (U, S, Vh), sigma = (
        ts.randomized_svd(faces, rank, power_iterations="auto", seed=0),
        np.linalg.svd(faces, compute_uv=False),
    )
    assert np.linalg.norm(faces - U * S @ Vh) < 1.02 * np.linalg.norm(sigma[rank:])
    assert np.linalg.norm(faces - U * S @ Vh, 2) < 1.02 * sigma[rank]


@sweep
def test_cr_reproduces_the_matrix_or_names_cur(rng, name, scale, dtype):
    with pytest.raises(ValueError, match="use cur"):
        ts.cr_factorize(kernel(name, scale, dtype))
    A = (of_rank(rng, (), 12, 9, 4, np.result_type(dtype, float)) * scale).astype(dtype)
    C, R, _ = ts.cr_factorize(A)
    assert worst_error(C @ R, double(A)) < 1000 * eps(dtype)


@pytest.mark.parametrize("formula", ["general", "reverse_order", "macduffee"])
@pytest.mark.parametrize("dtype", FLOATING)
def test_scales_that_cancel_in_a_product_do_not_matter(library, rng, formula, dtype):
    C, R, D = (
        of_rank(rng, (), 7, 3, 3, dtype, 2),
        of_rank(rng, (), 3, 6, 3, dtype, 2),
        np.float32([1e-20, 1, 1e20]),
    )
    found = library.call(
        lambda C, R: ts.pinv_product(C, R, formula=formula).to_dense(), C * D, R / D[:, None]
    )
    assert worst_error(found, truncated_pinv(double(C) @ R, 3)) < 100 * eps(dtype)


def test_a_term_that_is_zero_hides_no_other():
    C, R = np.float32([[1, 0], [0, 0]]), np.float32([[2, 0], [0, 1e20]])
    assert_allclose(ts.pinv_product(C, R).to_dense(), [[0.5, 0], [0, 0]], atol=1e-7)
    assert_allclose(ts.pinv_product(R, C).to_dense(), [[0.5, 0], [0, 0]], atol=1e-7)


@pytest.mark.parametrize("scale", [1e-25, 1e20])
def test_the_other_formulas_at_extreme_scales(library, scale):
    C = np.float32([[1], [2]]) * np.float32(scale)
    assert_allclose(
        library.call(lambda C: ts.oblique_projector(C, C).to_dense(), C),
        [[0.2, 0.4], [0.4, 0.8]],
        rtol=1e-5,
    )
    assert_allclose(
        library.call(ts.solve_two_sided, C, np.float32([[1, 1]]), C * np.float32([3, 3])),
        [[3]],
        rtol=1e-5,
    )
    assert max(library.call(lambda C: ts.penrose_residuals(C, ts.pinv(C)), C)) < 1e-6


@pytest.mark.parametrize(
    "given",
    [{"rows": [4, 0, 9]}, {"columns": [1, 7]}, {"rows": [2, 2, 5], "columns": [0, 3, 6, 7]}],
)
def test_cur_takes_given_indices(library, rng, given):
    def parts(A):
        found = ts.cur(A, seed=0, **given)
        return *found, found.rows, found.columns, found.to_dense()

    A = gaussian(rng, (2, 10, 8), np.complex128)
    C, U, R, rows, columns, dense = library.call(parts, A)
    for name, indices in given.items():
        assert_array_equal({"rows": rows, "columns": columns}[name], [indices] * 2)
    assert_array_equal(C[1], A[1][:, columns[1]])
    assert_array_equal(R[1], A[1][rows[1]])
    assert_allclose(U, np.linalg.pinv(C, 1e-10) @ A @ np.linalg.pinv(R, 1e-10), atol=1e-12)
    assert_allclose(dense, C @ U @ R, atol=1e-12)
    with pytest.raises(ValueError, match="rows holds 10, but the rows of A are 0 to 9"):
        ts.cur(A, rows=[10])


def test_scipy_takes_results_as_operators(rng):
    A = gaussian(rng, (9, 6), np.complex128)
    for X in (
        ts.sketched_pinv(A, 3, seed=0),
        ts.nystrom(A, 3),
        ts.cur(A, 3),
        ts.sketch.sparse_sign(9, 4, seed=0),
    ):
        operator, dense = aslinearoperator(X), X.to_dense()
        right, left = (gaussian(rng, (size, 2), np.complex128) for size in X.shape[::-1])
        assert_allclose(operator @ right, dense @ right, atol=1e-12)
        assert_allclose(operator.H @ left, H(dense) @ left, atol=1e-12)
        assert_allclose(operator.rmatvec(left[:, 0]), H(dense) @ left[:, 0], atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "complex64", "float64"])
@pytest.mark.parametrize("digits", [0.5, 1.5, 2.5, 5, 6.5, 13])
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_power_iterations_on_a_long_matrix_keep_its_weak_directions(rng, dtype, digits, scale):
    """Over the sketch, the spectrum falls by digits on both sides of what a Gram matrix holds."""
    U, V = (np.linalg.qr(rng.standard_normal((rows, 60)))[0] for rows in (2500, 60))
    sigma, eps = 10 ** (-digits * np.arange(60) / 20), np.finfo(dtype).eps
    A = U * sigma @ V * (np.exp(1j * np.arange(60)) if dtype == "complex64" else 1)
    for M in (A, A.T):
        given = (scale * M).astype(dtype)
        U, S, Vh = ts.randomized_svd(given, 15, oversample=5, power_iterations=3, seed=0)
        error = np.linalg.norm(M - U * (S / scale) @ Vh, 2)
        assert error <= 1.05 * sigma[15] + 20 * eps
