"""The routes that come before QR: what they admit, what they hand over, and that both are right."""

import numpy as np
import pytest
import scipy.linalg
import torch
from support import solves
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
from support.routes import admitted

from torchsketch import lstsq, pinv
from torchsketch.linalg import _routes

# Each is past the lanes: in slabs, with ragged tiles, in two blocks, and with probes.
TALL = [(130, 1), (200, 6), (5000, 9), (70, 33), (200, 70), (340, 165)]


def consistent(rng, A, nrhs=2):
    """Sides along the large singular directions, which show a squared condition number."""
    return A @ gaussian(rng, (*A.shape[:-2], A.shape[-1], nrhs), A.dtype)


def assert_solves(library, A, B, ranks, conditions, **options):
    """Each item is within the promise for its own condition number."""
    fit, X = library.call(lstsq, A, B, **options), truncated_pinv(A, ranks)
    assert fit.rank.tolist() == list(ranks)
    for item, condition in enumerate(conditions):
        assert worst_error(fit.solution[item], X[item] @ B[item]) < tolerance(A.dtype, condition)
    return fit


def kahan(n, dtype, cosine):
    """Its diagonal hides how small its least singular value is."""
    upper = np.eye(n) - cosine * np.triu(np.ones((n, n)), 1)
    return (np.geomspace(1, 0.1, n) * upper.T).T.astype(dtype)


def growing(rng, n, dtype, strength):
    """Wilkinson's matrix: well conditioned, but the pivots grow by 1 + strength at each step."""
    A = np.eye(n) - strength * np.tril(np.ones((n, n)), -1)
    A[:, -1] = rng.uniform(0.5, 1, n)
    return A.astype(dtype)


@pytest.fixture(params=["compiled", "library"])
def squares(request, monkeypatch):
    """Both routes for square matrices, at sizes that are quick."""
    if request.param == "library":
        monkeypatch.setattr(_routes, "_MOST_INVERSE_COLUMNS", 0)
        request.getfixturevalue("fresh_routes")


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("m", "n"), TALL)
@pytest.mark.parametrize("dtype", FLOATING)
def test_a_batch_across_the_hand_over(on_cpu, rng, dtype, m, n, wide):
    most = 0.3 / (max(n, 128) * eps(dtype))
    conditions = [1, 5, most**0.4, most**0.7, most, 10] if n > 1 else [1] * 6
    ranks = [n] * 5 + [n // 2]
    A = np.stack(
        [of_rank(rng, (), m, n, r, dtype, c) for r, c in zip(ranks, conditions, strict=True)]
    )
    A = H(A) if wide else A
    B = consistent(rng, A)
    assert_solves(on_cpu, A, B, ranks, conditions)
    taken = admitted(A, B)
    assert (taken[0], taken[1], taken[-1]) == (True, True, False)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("m", "n"), [(200, 6), (300, 70)])
@pytest.mark.parametrize("dtype", FLOATING)
def test_ridge_weights_and_residuals(on_cpu, rng, dtype, m, n, wide):
    real, (m, n) = np.finfo(dtype).dtype, (n, m) if wide else (m, n)
    A, B = of_rank(rng, (3,), m, n, min(m, n), dtype, 3), gaussian(rng, (3, m, 6), dtype)
    weights, ridge = rng.uniform(0.3, 2, (3, m)).astype(real), np.array([0, 1e-3, 2], real)
    weights[1:, 1] = 0
    roots = np.sqrt(double(weights))[..., None]
    X = truncated_pinv(roots * A, [min(m, n)] * 3, double(ridge)) @ (roots * B)
    squares = (np.abs(roots * (B - A @ X)) ** 2).sum(axis=1)
    A[1, 1] = B[2, 1] = np.nan
    fit = on_cpu.call(lstsq, A, B, weights=weights, ridge=ridge)
    assert worst_error(fit.solution, X) < tolerance(dtype, 3 if m < 3 * n else 10)
    np.testing.assert_allclose(fit.residuals**0.5, squares**0.5, 0, tolerance(dtype, 3) * m**0.5)


@pytest.mark.parametrize("dtype", REAL)
@pytest.mark.parametrize(("m", "n"), [(900, 7), (400, 80)])
def test_a_small_residual_keeps_its_digits(on_cpu, rng, dtype, m, n):
    A = of_rank(rng, (), m, n, n, dtype, 3)
    Q = np.linalg.qr(double(A)).Q
    r = gaussian(rng, (m, 1))
    r = (r - Q @ (Q.T @ r)) * 1e3 * eps(dtype)
    B = (consistent(rng, double(A), 1) + r).astype(dtype)
    assert on_cpu.call(lstsq, A, B).residuals == pytest.approx((r**2).sum(), rel=1e-2, abs=0)


@pytest.mark.parametrize("dtype", REAL)
@pytest.mark.parametrize("n", [12, 70])
def test_graded_rows_cost_no_digits(on_cpu, rng, dtype, n):
    decades = np.linspace(0, 0.8, 7) * -np.log10(eps(dtype))
    A = of_rank(rng, (7,), 300, n, n, dtype, 2)
    A[:, :3] *= 10 ** decades[:, None, None].astype(dtype)
    x = gaussian(rng, (7, n, 1))
    B = (A.astype(np.longdouble) @ x).astype(dtype)
    assert worst_error(on_cpu.call(lstsq, A, B, rtol=0.0).solution, x) < tolerance(dtype, 2)
    assert admitted(A, B, rtol=0.0)[[0, -1]].tolist() == [True, False]


@pytest.mark.parametrize("dtype", REAL)
@pytest.mark.parametrize(("m", "n"), [(200, 40), (90, 90), (400, 170)])
def test_kahan_matrices(on_cpu, squares, rng, dtype, m, n):
    Q = np.linalg.qr(gaussian(rng, (m, n))).Q if m > n else np.eye(n)
    exponents = np.array([0.05, 0.2, 0.4, 1.3]) * -np.log(eps(dtype))
    A = np.stack([Q @ kahan(n, float, np.expm1(x / n)) for x in exponents]).astype(dtype)
    sigma = np.linalg.svd(double(A), compute_uv=False)
    ranks = [n, n, n, n - 1]
    conditions = [s[0] / s[rank - 1] for s, rank in zip(sigma, ranks, strict=True)]
    assert_solves(on_cpu, A, consistent(rng, A), ranks, conditions)
    X, expected = on_cpu.call(pinv, A), truncated_pinv(A, ranks)
    assert all(
        worst_error(*x) < tolerance(dtype, c) for *x, c in zip(X, expected, conditions, strict=True)
    )


@pytest.mark.parametrize("dtype", REAL)
@pytest.mark.parametrize("flip", [False, True])
def test_growing_pivots(on_cpu, squares, rng, dtype, flip):
    A = np.stack([growing(rng, 70, dtype, x) for x in np.linspace(0, 0.99, 12)])
    A, conditions = H(A) if flip else A, np.linalg.cond(double(A))
    B = consistent(rng, A)
    assert_solves(on_cpu, A, B, [70] * 12, conditions)
    X, expected = on_cpu.call(pinv, A), truncated_pinv(A, 70)
    assert all(
        worst_error(*x) < tolerance(dtype, c) for *x, c in zip(X, expected, conditions, strict=True)
    )
    assert admitted(A, B)[[0, -1]].tolist() == [True, flip]


@pytest.mark.parametrize("n", [25, 33, 64, 150])
@pytest.mark.parametrize("dtype", FLOATING)
def test_square_matrices(on_cpu, squares, rng, dtype, n):
    conditions, ranks = [1, 10, 0.3 / (n * eps(dtype)), 10], [n, n, n, n - 1]
    A = np.stack(
        [of_rank(rng, (), n, n, r, dtype, c) for r, c in zip(ranks, conditions, strict=True)]
    )
    B = consistent(rng, A, 19)
    fit = assert_solves(on_cpu, A, B, ranks, conditions)
    assert fit.residuals.max() < tolerance(dtype, 10) ** 2 * n
    assert admitted(A, B)[[0, 1, 3]].tolist() == [True, True, False]
    (X, found), expected = on_cpu.call(pinv, A, return_rank=True), truncated_pinv(A, ranks)
    assert found.tolist() == ranks
    for item, condition in enumerate(conditions):
        assert worst_error(X[item], expected[item]) < tolerance(dtype, condition)
        assert worst_error(double(X[item]) @ B[item], expected[item] @ B[item]) < tolerance(
            dtype, condition
        )


@pytest.mark.parametrize(("m", "n"), [(200, 8), (300, 80), (40, 40), (500, 170)])
@pytest.mark.parametrize("option", ["rtol", "atol"])
@pytest.mark.parametrize("dtype", REAL)
def test_nothing_that_a_cutoff_drops_is_admitted(on_cpu, squares, rng, dtype, option, m, n):
    least = np.array([0.9, 0.11, 0.099, 0.05])
    A = with_spectrum(rng, (4,), m, n, np.c_[np.ones((4, n - 1)), least], dtype)
    assert_solves(on_cpu, A, consistent(rng, A), [n, n, n - 1, n - 1], [10] * 4, **{option: 0.1})


@pytest.mark.parametrize(("m", "n"), [(200, 8), (300, 80), (40, 40), (8, 200)])
@pytest.mark.parametrize("dtype", REAL)
def test_any_scale_and_failures(on_cpu, squares, rng, dtype, m, n):
    steps = np.array([-0.9, -0.45, -0.2, 0, 0.2, 0.45, 0.9]) * np.finfo(dtype).maxexp
    pairs = np.array([(a, b) for a in steps for b in steps if abs(a - b) < steps[-1]]).round()
    a, b = (2.0 ** pairs.T[..., None, None]).astype(dtype)
    A = of_rank(rng, (), m, n, min(m, n), dtype, 2)
    B = consistent(rng, A)
    As, Bs = a * A, b * B
    As[0, 1, 1], Bs[1, 1, 1], Bs[2] = np.nan, np.inf, 0
    fit = on_cpu.call(lstsq, As, Bs)
    assert fit.rank.tolist() == [-1, -1] + [min(m, n)] * (len(a) - 2)
    assert np.isnan(fit.solution[:2]).all()
    assert not fit.solution[2].any()
    expected = truncated_pinv(A, min(m, n)) @ B * (double(b) / a)
    assert worst_error(fit.solution[3:], expected[3:]) < tolerance(dtype, 2)


@pytest.mark.parametrize("ridge", [0, 0.01])
@pytest.mark.parametrize(("m", "n"), [(1300, 5), (200, 70), (70, 200)])
@pytest.mark.parametrize("dtype", REAL)
def test_gradients_across_the_hand_over(tensors_on_cpu, rng, dtype, m, n, ridge):
    conditions = [2, 20, 20, 0.003 / eps(dtype)]
    A = np.stack([of_rank(rng, (), m, n, min(m, n), dtype, c) for c in conditions])
    B, G = gaussian(rng, (4, m, 2), dtype), gaussian(rng, (4, n, 2), dtype)
    weights, ridges = np.ones((4, m), dtype), np.full(4, ridge, dtype)
    if m > n:
        weights[1:] = rng.uniform(0.5, 2, (3, m))
        weights[2, 7] = 1e7
    given = [tensors_on_cpu.array(x).requires_grad_() for x in (A, B, ridges, weights)]
    X = lstsq(*given[:2], ridge=given[2], weights=given[3] if m > n else None, rtol=0).solution
    wanted = given[: 3 + (m > n)]
    for create_graph in (False, True):
        found = torch.autograd.grad(X, wanted, tensors_on_cpu.array(G), True, create_graph)
        for item, arrays in enumerate(zip(A, B, weights, ridges, G, strict=True)):
            exact = solves.gradients(solves.by_sorted_qr, *map(double, arrays))
            for ours, value in zip(found, exact, strict=False):
                misfit = np.linalg.norm(tensors_on_cpu.host(ours)[item] - value)
                # The sides are not consistent, so the ridge's gradient is a sum that cancels.
                room = 1 if value.ndim else 10
                assert misfit <= room * tolerance(dtype, conditions[item]) * np.linalg.norm(value)


@pytest.mark.parametrize(
    ("m", "n"), [(200, 6), (40_000, 7), (3000, 70), (900, 200), (200, 200), (30, 4000)]
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_the_same_bits_in_any_batch_and_on_any_threads(rng, dtype, m, n):
    A, B = (
        torch.tensor(gaussian(rng, (3, m, n), dtype)),
        torch.tensor(gaussian(rng, (3, m, 2), dtype)),
    )
    before, expected = torch.get_num_threads(), lstsq(A, B)
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            assert all(map(torch.equal, lstsq(A[1], B[1]), (x[1] for x in expected)))
    finally:
        torch.set_num_threads(before)


def test_the_pivots_of_the_growing_matrix_do_grow(rng):
    assert np.abs(scipy.linalg.lu(growing(rng, 70, float, 0.99))[2]).max() > 1e18


@pytest.mark.parametrize("dtype", REAL)
def test_lanes_of_the_gram_kernel_do_not_see_each_other(on_cpu, rng, dtype):
    """Their conditions differ, and with them how many corrections each takes."""
    conditions = rng.permutation(np.geomspace(1, 0.1 / eps(dtype), 21))
    A = np.stack([of_rank(rng, (), 150, 5, 5, dtype, c) for c in conditions])
    B = gaussian(rng, (21, 150, 2), dtype)
    together = on_cpu.call(lstsq, A, B)
    for item in range(len(A)):
        alone = on_cpu.call(lstsq, A[item], B[item])
        assert all(map(np.array_equal, alone, (x[item] for x in together)))
