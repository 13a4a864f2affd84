"""The values of the decompositions, against LAPACK in double precision and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.transform import Rotation
from support.factors import assert_orthonormal, assert_signed
from support.matrices import (
    FLOATING,
    REAL,
    H,
    double,
    eps,
    gaussian,
    of_rank,
    with_spectrum,
    worst_error,
)

from torchsketch import (
    eigh,
    matrix_rank,
    nearest_orthogonal,
    null_vector,
    pinv,
    procrustes,
    qr,
    svd,
    svdvals,
)

SHAPES = [(1, 1), (2, 2), (3, 3), (5, 3), (3, 5), (8, 9), (19, 18)]
# Of one matrix at a time, of the tree, and of the library.
LARGE = [(33, 33), (20, 45), (700, 5), (4101, 3), (3, 4101), (200, 200)]
ALL = [svd, svdvals, eigh, qr, null_vector, nearest_orthogonal]


def hard_batch(rng, m, n, dtype):
    """Zero, constant, of half rank, orthogonal, smoothly decaying, graded and of extreme scales."""
    k, plain = min(m, n), gaussian(rng, (m, n), dtype)
    ranked = [of_rank(rng, (), m, n, *x, dtype, c) for *x, c in [(k // 2, 10), (k, 1), (k, 1e18)]]
    graded = plain * np.geomspace(1, 1e-15, n) * np.geomspace(1e-6, 1e6, m)[:, None]
    return np.stack(
        [0 * plain, 0 * plain + 0.1, *ranked, graded, plain * 1e30, plain * 1e-30]
    ).astype(dtype)


def check_factors(library, A):
    (m, n), dtype, exact = A.shape[-2:], A.dtype, double(A)
    bound, sigma = 10 * min(m, n) * eps(dtype), np.linalg.svd(exact, compute_uv=False)
    if A.ndim > 2:  # LAPACK's own long sums are too rough an oracle for the constant matrix.
        sigma[1] = np.eye(1, min(m, n)) * abs(exact[1, 0, 0]) * np.sqrt(m * n)
    U, S, Vh = library.call(svd, A)
    assert (U.dtype, S.dtype, Vh.dtype) == (dtype, A.real.dtype, dtype)
    assert worst_error(double(U) * S[..., None, :] @ Vh, exact) <= bound
    assert worst_error(S, sigma, -1) <= bound
    assert worst_error(library.call(svdvals, A), sigma, -1) <= bound
    assert (np.diff(S) <= 0).all()
    assert_signed(H(Vh))
    Q, R = library.call(qr, A)
    assert worst_error(double(Q) @ R, exact) <= bound
    assert_array_equal(R, np.triu(R))
    assert_array_equal(np.diagonal(R, 0, -2, -1), np.abs(np.diagonal(R, 0, -2, -1)))
    polar = library.call(nearest_orthogonal, A)
    traces = np.sum(polar.conj() * exact, axis=(-2, -1))
    assert worst_error(traces[..., None], sigma.sum(-1, keepdims=True), -1) <= bound
    for factor in (U, H(Vh), Q, polar if m >= n else H(polar)):
        assert_orthonormal(factor, dtype)
    x = library.call(null_vector, A)[..., None]
    excess = np.linalg.norm(exact @ x, axis=(-2, -1)) - sigma[..., -1] * (m >= n)
    assert (excess <= bound * sigma[..., 0]).all()
    assert_orthonormal(x, dtype, min(m + 1, n))
    assert_signed(x)


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_factors_are_orthonormal_and_reproduce_the_matrix(library, rng, m, n, dtype):
    check_factors(library, hard_batch(rng, m, n, dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize(("m", "n"), LARGE)
def test_the_same_on_every_route(on_cpu, rng, m, n, dtype):
    A = hard_batch(rng, m, n, dtype)
    check_factors(on_cpu, A)
    check_factors(on_cpu, A[4])


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize("n", [1, 2, 3, 9, 18])
def test_eigh_reads_the_lower_triangle(library, rng, n, dtype):
    X = hard_batch(rng, n, n, dtype)
    A = np.concatenate([X + H(X), X[:6] @ H(X[:6]), [np.eye(n, dtype=dtype)[::-1]]])
    A = (A + H(A)) / 2
    values, V = library.call(eigh, np.where(np.triu(np.ones((n, n), bool), 1), np.nan, A))
    assert worst_error(double(V) * values[..., None, :] @ H(V), double(A)) <= 10 * n * eps(dtype)
    assert (np.diff(values) >= 0).all()
    assert_orthonormal(V, dtype)
    assert_signed(V)


def test_small_values_of_graded_matrices_keep_their_digits(on_cpu, rng):
    scales = np.geomspace(1, 1e-8, 6)
    A = (of_rank(rng, (5,), 9, 6, 6, condition=2) * scales).astype(np.float32)
    assert_allclose(on_cpu.call(svdvals, A), np.linalg.svd(double(A), compute_uv=False), rtol=2e-5)
    wild = A * np.float32([1e25, 1, 1e-20, 1, 1e20, 1])
    assert_allclose(on_cpu.call(qr, wild).Q, on_cpu.call(qr, A).Q, atol=1e-5)


@pytest.mark.parametrize(("m", "n"), [(5, 2), (2, 5), (3, 3), (3, 0), (0, 3)])
def test_full_matrices(library, rng, m, n):
    A = gaussian(rng, (2, m, n), np.complex128)
    U, S, Vh = library.call(svd, A, full_matrices=True)
    assert_allclose(U @ (np.eye(m, min(m, n)) * S[:, None]) @ Vh[:, : min(m, n)], A, atol=1e-14)
    assert_allclose(H(U) @ U, [np.eye(m)] * 2, atol=1e-14)
    assert_allclose(Vh @ H(Vh), [np.eye(n)] * 2, atol=1e-14)


@pytest.mark.parametrize("dtype", REAL)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 18])
def test_the_nearest_rotation(library, rng, n, dtype):
    A = np.concatenate([hard_batch(rng, n, n, dtype), gaussian(rng, (12, n, n), dtype)])
    Q, sigma = (
        library.call(nearest_orthogonal, A, proper=True),
        np.linalg.svd(double(A), compute_uv=False),
    )
    assert_allclose(np.linalg.det(double(Q)), 1, atol=10 * n * eps(dtype))
    best = sigma.sum(-1) - 2 * sigma[:, -1] * (np.linalg.slogdet(double(A))[0] < 0)
    assert (best - np.sum(Q * double(A), axis=(1, 2)) <= 10 * n * eps(dtype) * sigma.sum(-1)).all()


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_procrustes_is_scipys(library, rng, scale):
    A, B, weights = *gaussian(rng, (2, 9, 3)), rng.uniform(0, 2, (4, 9))
    given = [(x * scale).astype(np.float32) for x in (A, B, weights)]
    assert_allclose(library.call(procrustes, *given[:2]), orthogonal_procrustes(A, B)[0], atol=1e-5)
    weights[:, 0] = given[2][:, 0] = 0
    given[0][0] = np.nan
    expected = [Rotation.align_vectors(B, A, w)[0].as_matrix().T for w in weights]
    assert_allclose(
        library.call(procrustes, *given[:2], weights=given[2], proper=True), expected, atol=1e-5
    )


@pytest.mark.parametrize("m", [4, 12, 2100])
def test_a_weighted_null_vector(library, rng, m):
    A, weights = gaussian(rng, (m, 4)), rng.uniform(0, 2, (2, m))
    weights[:, 0] = 0
    expected = np.linalg.svd(A * np.sqrt(weights)[..., None], full_matrices=False)[2][:, -1]
    A[0] = np.nan
    for scale in (1e-200, 1e200):
        x = library.call(null_vector, A * scale, weights=weights * scale)
        assert_allclose(x * np.sign(np.sum(x * expected, -1, keepdims=True)), expected, atol=1e-11)


@pytest.mark.parametrize("function", ALL)
@pytest.mark.parametrize("n", [3, 5, 17])
def test_an_item_fails_alone(library, rng, function, n):
    A = gaussian(rng, (5, n, n), np.float32)
    spoilt = A.copy()
    spoilt[[1, 3], -1, 0] = np.nan, np.inf
    found, expected = (library.call(function, x) for x in (spoilt, A))
    for x, y in zip(
        *([x] if isinstance(x, np.ndarray) else x for x in (found, expected)), strict=True
    ):
        assert np.isnan(x[[1, 3]]).all()
        assert_array_equal(x[::2], y[::2])


@pytest.mark.parametrize("function", ALL)
@pytest.mark.parametrize("n", [3, 7, 20])
def test_an_item_has_the_same_bits_in_any_batch_and_layout(on_cpu, rng, function, n):
    A = np.concatenate([hard_batch(rng, n, n, np.float32), gaussian(rng, (30, n, n), np.float32)])
    batch = on_cpu.array(A.swapaxes(1, 2).copy()).swapaxes(1, 2)
    whole = function(batch)
    for index in (0, 2, 3, 4, 37):
        alone = function(on_cpu.array(A[index]))
        for x, y in zip(*(x if isinstance(x, tuple) else [x] for x in (whole, alone)), strict=True):
            assert_array_equal(on_cpu.host(x[index]), on_cpu.host(y))


@pytest.mark.parametrize("shape", [(0, 3, 3), (2, 0, 0), (2, 0, 3), (3, 0)])
def test_empty_axes(library, shape):
    A, (*batch, m, n) = np.ones(shape), shape
    k = min(m, n)
    assert [x.shape for x in library.call(svd, A)] == [(*batch, m, k), (*batch, k), (*batch, k, n)]
    assert library.call(qr, A).R.shape == (*batch, k, n)
    assert library.call(nearest_orthogonal, A).shape == shape
    assert not library.call(matrix_rank, A).any()
    if n:
        assert_array_equal(np.linalg.norm(library.call(null_vector, A), axis=-1), np.ones(batch))


def test_the_rank_is_that_of_pinv(library, rng):
    A = with_spectrum(rng, (4,), 9, 6, np.geomspace(1, 1e-9, 6), np.float32)
    A[3, 0, 0] = np.nan
    assert_array_equal(library.call(matrix_rank, A), [4, 4, 4, -1])
    options = {"rtol": np.float32([0.5, 0, 1e-3, 0]), "atol": 1e-5}
    assert_array_equal(
        library.call(matrix_rank, A, **options),
        library.call(pinv, A, return_rank=True, **options)[1],
    )


def test_dtypes_and_inputs_that_stay_as_they_are():
    A = np.arange(9.0).reshape(3, 3).astype(np.float16)
    A.flags.writeable = False
    assert [x.dtype for x in (*svd(A), *eigh(A), *qr(A), null_vector(A), procrustes(A, A))] == [
        np.float16
    ] * 9
    assert svdvals(np.eye(2, dtype=int)).dtype == np.float64


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: svd(np.ones(3)), "must be a matrix"),
        (lambda: eigh(np.ones((2, 3))), "needs square matrices"),
        (lambda: null_vector(np.ones((2, 0))), "no vector of length 0"),
        (lambda: null_vector(np.ones((2, 2)), weights=[1, -1]), "must not be negative"),
        (lambda: null_vector(np.ones((2, 2)), weights=[1, 1, 1]), "has 2 rows"),
        (lambda: nearest_orthogonal(np.ones((3, 2)), proper=True), "real and square"),
        (lambda: nearest_orthogonal(1j * np.eye(2), proper=True), "real and square"),
        (lambda: procrustes(np.ones((4, 3)), np.ones((5, 3))), "a row for each"),
        (lambda: procrustes(np.ones((4, 3)), np.ones((4, 2))), "no closed form"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
