"""The paper's worked examples against its printed numbers, and the traps in a literal reading."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import gaussian, of_rank, truncated_pinv, with_spectrum, worst_error

import torchsketch as ts

A = np.array([[1.0, 4, 5], [2, 3, 5]])
A_PLUS = np.array([[-8, 9], [7, -6], [-1, 3]]) / 15
C, R = A[:, :2], np.array([[1.0, 0, 1], [0, 1, 1]])
CORNER = np.eye(3, 2) * [1, 0]


def close(x, expected):
    assert_allclose(x, expected, atol=1e-13)


def dense(library, function, *arguments, **options):
    return library.call(lambda *a, **k: function(*a, **k).to_dense(), *arguments, **options)


def test_the_reverse_order_law_fails_and_theorem_2_mends_it(library):
    C, R = np.array([[1.0, 0]]), np.ones((2, 1))
    close(library.call(ts.pinv, R) @ library.call(ts.pinv, C), [[0.5]])
    assert not library.call(ts.reverse_order_law_holds, C, R)
    X = ts.pinv_product(library.array(C), library.array(R))
    close(library.host(X.left), [[1, 0]])
    close(library.host(X.right), [[1], [1]])
    for formula in ("reverse_order", "macduffee"):
        with pytest.raises(ValueError, match='use formula="general"'):
            dense(library, ts.pinv_product, C, R, formula=formula)


def test_the_law_may_hold_without_full_rank(library):
    C, R = np.ones((2, 2)), np.array([[1.0, 0], [1, 0]])
    assert library.call(ts.reverse_order_law_holds, C, R)
    close(dense(library, ts.pinv_product, C, R, formula="reverse_order"), [[0.25, 0.25], [0, 0]])


@pytest.mark.parametrize("formula", ["general", "reverse_order", "macduffee"])
def test_cr_and_its_pseudoinverse(library, formula):
    for found, printed in zip(library.call(ts.cr_factorize, A), (C, R, [0, 1]), strict=True):
        close(found, printed)
    close(dense(library, ts.pinv_product, C, R, formula=formula), A_PLUS)


def test_the_generalized_inverse_that_fails_to_invert(library):
    blocks = {"z12": [[3, 2]], "z21": [[3]]}
    G = library.call(ts.generalized_inverse, CORNER, z22=[[3, 2]], **blocks)
    close(G, [[1, 3, 2], [3, 3, 2]])
    y = np.array([0, 3, 2])
    close([G @ y, G @ CORNER @ G @ y], [[13, 13], [13, 39]])
    close(library.call(ts.cr_factorize, G)[1], [[1, 0, 0], [0, 1, 2 / 3]])
    first, second, *_ = library.call(ts.penrose_residuals, CORNER, G)
    assert first < 1e-14 < 0.1 < second
    of_G, of_A = (library.call(ts.fundamental_subspaces, x) for x in (G, CORNER))
    close(of_G.null_space[:, 0] / of_G.null_space[1, 0], [0, 1, -1.5])
    assert of_A.left_null_space.shape == (3, 2)
    # N(A) meets the column space of G in a line, not only in zero as the paper has it.
    close(of_G.column_space @ of_G.column_space.T @ of_A.null_space, of_A.null_space)
    G = library.call(ts.generalized_inverse, CORNER, z22=[[9, 6]], **blocks)
    assert max(library.call(ts.penrose_residuals, CORNER, G)[:2]) < 1e-14


def test_the_oblique_projector(library):
    close(dense(library, ts.oblique_projector, np.array([[1.0], [2]]), [[1], [0]]) @ [3, 2], [3, 6])


def test_two_recipes_for_the_sketches(library):
    B = np.array([[1.0, 0, 1], [0, 2, 0]])
    printed = np.array([[0.5, 0], [0, 0.5], [0.5, 0]])
    close(dense(library, ts.sketched_pinv, B, method="two_sided", P=np.eye(2), Q=printed), printed)
    P, Q = np.array([[2.0, 2, 2], [1, 2, 2]]), np.array([[1.0, 1], [0, 2], [0, 0]])
    close(library.call(ts.pinv, P.T @ A) @ P.T @ C, np.array([[2, -1], [-1, 2], [1, 1]]) / 3)
    close(R @ Q @ library.call(ts.pinv, A @ Q), np.array([[-3, 4], [2, -1]]) / 5)
    close(dense(library, ts.sketched_pinv, A, method="two_sided", P=P, Q=Q), A_PLUS)


def test_thin_orthonormal_sketches_give_only_two_identities_and_square_ones_all(rng):
    A = of_rank(rng, (), 60, 40, 8)
    expected = truncated_pinv(A, 8)
    thin, square = (
        ts.sketched_pinv(
            A,
            method="nystrom",
            P=ts.sketch.orthonormal(60, p, seed=1),
            Q=ts.sketch.orthonormal(40, q, seed=2),
        )
        for p, q in [(12, 12), (60, 40)]
    )
    assert (thin.kind, square.kind) == ("{1,2}", "{1,2,3,4}")
    assert thin.rank == 8  # dividing by the triangle of this oversized core would give 1e15
    assert max(ts.penrose_residuals(A, thin)[:2]) < 1e-12
    assert 0.5 < worst_error(thin.to_dense(), expected) < 100
    assert worst_error(square.to_dense(), expected) < 1e-13


def test_theorem_5_with_any_inner_inverses(rng):
    def inner(B):
        X, Z = np.linalg.pinv(B, 1e-10), gaussian(rng, B.T.shape)
        return X + Z - X @ B @ Z @ B @ X

    A = of_rank(rng, (), 9, 7, 3)
    X = ts.sketched_pinv(A, 3, method="two_sided", inner=inner, oversample=2, seed=0)
    residuals = ts.penrose_residuals(A, X)
    assert X.kind == "{1,2}"
    assert max(residuals[:2]) < 1e-12 < 0.01 < min(residuals[2:])


def test_a_sketch_that_loses_rank_inverts_an_approximation(rng):
    A = with_spectrum(rng, (), 60, 40, 0.6 ** np.arange(40))
    X = ts.sketched_pinv(A, 10, power_iterations=2, seed=0)
    assert not X.rank_preserved
    assert worst_error(X.to_dense(), truncated_pinv(A, 40)) > 0.99
    assert worst_error(X.to_dense(), truncated_pinv(A, 10)) < 1e-6


def test_commutation_is_not_grevilles_condition(rng):
    C, R = gaussian(rng, (200, 6, 3)), gaussian(rng, (200, 3, 5))
    G, K = C.swapaxes(-1, -2) @ C, R @ R.swapaxes(-1, -2)
    assert np.all(np.linalg.norm(G @ K - K @ G, axis=(1, 2)) > 1e-3)
    assert_array_equal(ts.reverse_order_law_holds(C, R), True)


def test_cur_as_in_the_listing(rng):
    A, rows, columns = of_rank(rng, (), 9, 7, 3), [0, 4, 5, 8], [1, 2, 3, 6]
    X = ts.sketched_pinv(A, method="two_sided", P=np.eye(9)[:, rows], Q=np.eye(7)[:, columns])
    listing = ts.pinv(A[rows]) @ A[np.ix_(rows, columns)] @ ts.pinv(A[:, columns])
    assert_allclose([X.to_dense(), listing], [truncated_pinv(A, 3)] * 2, atol=1e-10)
