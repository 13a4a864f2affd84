import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import (
    FLOATING,
    H,
    double,
    gaussian,
    of_rank,
    tolerance,
    truncated_pinv,
    worst_error,
)

import torchsketch as ts


@pytest.mark.parametrize("dtype", FLOATING)
def test_products_of_any_ranks(library, rng, dtype):
    ranks = [(5, 5), (3, 5), (5, 2), (4, 3), (0, 4)]
    C = np.stack([of_rank(rng, (), 9, 5, rank, dtype, 3) for rank, _ in ranks])
    R = np.stack([of_rank(rng, (), 5, 7, rank, dtype, 3) for _, rank in ranks])
    X = library.call(lambda C, R: ts.pinv_product(C, R).to_dense(), C, R)
    assert X.dtype == dtype
    assert worst_error(X, truncated_pinv(double(C) @ R, np.min(ranks, axis=1))) < tolerance(
        dtype, 100
    )
    assert_array_equal(library.call(ts.reverse_order_law_holds, C, R), [1, 0, 0, 0, 1])


def test_a_product_that_is_zero_up_to_rounding(rng):
    V = np.linalg.qr(gaussian(rng, (4, 4))).Q
    C, R = gaussian(rng, (6, 2)) @ V[:, :2].T, V[:, 2:] @ gaussian(rng, (2, 5))
    assert_array_equal(ts.pinv_product(C, R).to_dense(), 0)


def test_the_product_is_never_formed(rng):
    C, R, x = gaussian(rng, (300_000, 3)), gaussian(rng, (3, 300_000)), gaussian(rng, 3)
    assert_allclose(R @ (ts.pinv_product(C, R) @ (C @ x)), x)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_cr_and_subspaces(library, rng, dtype):
    A = of_rank(rng, (2,), 7, 6, 3, dtype, 2)
    A[..., 1] = 2 * A[..., 0]
    (C, R, columns), bound = library.call(ts.cr_factorize, A), tolerance(dtype, 10)
    assert_array_equal(columns, [[0, 2, 3]] * 2)
    assert worst_error(C @ R, A) < bound
    spaces, X = library.call(ts.fundamental_subspaces, A), truncated_pinv(A, 3)
    projectors = [A @ X, X @ A, np.eye(6) - X @ A, np.eye(7) - A @ X]
    for basis, projector in zip(spaces, projectors, strict=True):
        assert worst_error(basis @ H(basis), projector) < bound


def test_penrose_residuals_tell_the_identities_apart(library, rng):
    A = of_rank(rng, (), 30, 5, 3, np.complex128)
    z12, z21, z22 = (gaussian(rng, shape) for shape in [(3, 27), (2, 3), (2, 27)])
    for blocks, failing in [
        ({}, []),
        ({"z22": z22}, [1]),
        ({"z12": z12}, [2]),
        ({"z21": z21}, [3]),
    ]:
        X = library.call(ts.generalized_inverse, A, **blocks)
        residuals = np.array(library.call(ts.penrose_residuals, A, X))
        assert np.flatnonzero(residuals > 1e-10).tolist() == failing
        assert residuals[2] == pytest.approx(worst_error(H(A @ X), A @ X), abs=1e-12)


def test_all_solutions_of_two_sided_equations(library, rng):
    C, R, X = of_rank(rng, (2,), 6, 4, 3), of_rank(rng, (), 3, 5, 2), gaussian(rng, (2, 4, 3))
    A = C @ X @ R
    assert_allclose(library.call(ts.solve_two_sided, C, R, A, z=X), X)
    assert_allclose(
        library.call(ts.solve_two_sided, C, R, A), truncated_pinv(C, 3) @ A @ truncated_pinv(R, 2)
    )
    A[1, 0, 0] += 1e-6
    with pytest.raises(ValueError, match=r"for item \(1,\), C X R = A has no solution"):
        library.call(ts.solve_two_sided, C, R, A)


def test_low_rank_multiplies_like_its_dense_form(library, rng):
    left, right = gaussian(rng, (2, 5, 2), np.complex128), gaussian(rng, (2, 4))
    X, D = ts.LowRank(library.array(left), library.array(right)), left @ right
    assert X.shape == (2, 5, 4)
    assert_allclose(library.host(X.mT.to_dense()), D.swapaxes(-1, -2))
    for shape in [(4,), (4, 3), (2, 4, 1)]:
        B = gaussian(rng, shape)
        assert_allclose(library.host(X @ library.array(B)), D @ B)
        assert_allclose(
            library.host(
                X.mT.__rmatmul__(library.array(B.T if B.ndim < 3 else B.swapaxes(-1, -2)))
            ),
            (B.T if B.ndim < 3 else B.swapaxes(-1, -2)) @ D.swapaxes(-1, -2),
        )


def test_arrays_and_sparse_matrices_defer_to_low_rank(rng):
    X, B = ts.LowRank(gaussian(rng, (5, 2)), gaussian(rng, (2, 4))), gaussian(rng, (3, 5))
    for product in (B @ X, scipy.sparse.csr_array(B) @ X, (X.mT @ scipy.sparse.csr_array(B.T)).T):
        assert_allclose(product, B @ X.to_dense())
    on_torch = ts.LowRank(torch.tensor(X.left), torch.tensor(X.right))
    assert_allclose(torch.tensor(B) @ on_torch, B @ X.to_dense())
    assert_allclose((X @ X.mT).to_dense(), X.to_dense() @ X.to_dense().T)


@pytest.mark.parametrize(
    "function",
    [
        lambda C, R: ts.pinv_product(C @ R, R.mT @ R).to_dense(),
        lambda C, R: ts.pinv_product(C, R, formula="macduffee").to_dense(),
        lambda C, R: ts.cr_factorize(C @ R)[:2],
        lambda C, R: tuple(U @ U.mT for U in ts.fundamental_subspaces(C @ R)),
        lambda C, R: ts.generalized_inverse(C @ R, z12=C[:2], z21=R[:1, :2]),
        lambda C, R: ts.solve_two_sided(C @ R, R, C @ R, z=R.mT),
        lambda C, R: ts.oblique_projector(C, C**2).to_dense(),
    ],
)
def test_gradients(rng, function):
    factors = [
        torch.tensor(of_rank(rng, (), *s, 2, condition=2), requires_grad=True)
        for s in [(4, 2), (2, 3)]
    ]
    assert torch.autograd.gradcheck(function, factors, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, factors, fast_mode=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ts.pinv_product(np.eye(2), np.eye(3)),
            r"R has shape \(3, 3\).*\(\.\.\., 2, any\)",
        ),
        (lambda: ts.cr_factorize([np.eye(2), np.ones((2, 2))]), r"ranks \[1, 2\]"),
        (lambda: ts.fundamental_subspaces([[np.nan]]), "NaN"),
        (lambda: ts.generalized_inverse(np.ones((2, 2)), z12=np.eye(2)), "z12.*as A has rank 1"),
        (lambda: ts.oblique_projector([[1], [0]], [[0], [1]]), "lower rank than C"),
        (lambda: ts.penrose_residuals(np.eye(3, 2), np.eye(3, 2)), "X has shape"),
        (lambda: ts.LowRank(np.eye(2), np.eye(2)) @ np.ones(3), "inner sizes differ"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
