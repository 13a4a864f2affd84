"""lstsq by sketching, on dense, sparse and matrix-free input."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from support.derivatives import as_scalar
from support.matrices import (
    FLOATING,
    double,
    eps,
    gaussian,
    of_rank,
    tolerance,
    truncated_pinv,
    with_spectrum,
    worst_error,
)
from torch.testing import assert_close

from torchsketch import ConvergenceError, lstsq
from torchsketch.linalg.iterative import _sketched


class Products:
    """A matrix that shows nothing but its products."""

    __array_ufunc__ = None

    def __init__(self, A):
        self._A, self.shape, self.dtype = A, A.shape, A.dtype

    def __matmul__(self, x):
        return self._A @ x

    def __rmatmul__(self, x):
        return x @ self._A


class Mismatched(Products):
    def __rmatmul__(self, x):
        return x @ self._A[:, ::-1]


def sparse(A):
    if not torch.is_tensor(A):
        return scipy.sparse.csc_array(A)
    places = torch.ones(A.shape).nonzero().T
    return torch.sparse_coo_tensor(places, A.flatten(), A.shape, check_invariants=True)


FORMS = {"dense": lambda A: A, "sparse": sparse, "products": Products}


@pytest.fixture
def only_sketches(monkeypatch):
    """The direct method would hide a sketch that fails."""
    monkeypatch.setattr(_sketched, "UNSUITABLE", ())


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize(
    ("m", "n", "rank"), [(403, 13, 13), (403, 13, 6), (13, 403, 13), (13, 403, 6)]
)
def test_against_the_svd(library, only_sketches, rng, dtype, m, n, rank):
    A, B = of_rank(rng, (2,), m, n, rank, dtype, 30), gaussian(rng, (2, m, 2), dtype)
    fit, X = library.call(lstsq, A, B, method="sketch"), truncated_pinv(A, rank) @ B
    assert (fit.solution.dtype, fit.rank.tolist()) == (dtype, [rank] * 2)
    assert worst_error(fit.solution, X) < tolerance(dtype, 30)
    expected = np.sum(np.abs(B - A @ X) ** 2, axis=-2)
    np.testing.assert_allclose(fit.residuals, expected, rtol=300 * eps(dtype), atol=eps(dtype))


def backward_error(A, b, x):
    """Karlson and Walden's estimate, relative to |A|, with residuals in extended precision."""
    _, sigma, Vh = np.linalg.svd(double(A), full_matrices=False)
    r = b - A.astype(np.longdouble) @ x
    damping = np.sum(r * r) / np.sum(double(x) ** 2)
    return (
        np.linalg.norm(Vh @ (A.T @ r) / np.sqrt(sigma**2 + damping)) / np.linalg.norm(x) / sigma[0]
    )


@pytest.mark.parametrize("misfit", [0, 1e-10, 1e-5, 1, 1e3])
@pytest.mark.parametrize(
    ("dtype", "condition"),
    [*((np.float64, x) for x in (1, 1e4, 1e8, 1e10, 1e12)), (np.float32, 1e4)],
)
def test_as_stable_as_qr(only_sketches, rng, dtype, condition, misfit):
    A, noise = of_rank(rng, (), 3000, 40, 40, dtype, condition), rng.standard_normal(3000)
    Q, R = np.linalg.qr(double(A))
    noise -= Q @ (Q.T @ noise)
    x = rng.standard_normal(40)
    b = (A @ x + misfit * noise / np.linalg.norm(noise)).astype(dtype)
    Q, R = scipy.linalg.qr(A, mode="economic")
    by_qr = scipy.linalg.solve_triangular(R, Q.T @ b)
    for seed in range(3):
        found = lstsq(A, b, method="sketch", seed=seed).solution
        assert backward_error(A, b, found) < 3 * max(backward_error(A, b, by_qr), eps(dtype))


@pytest.mark.parametrize("shape", [(2000, 40), (40, 2000)])
def test_deficient_and_ill_conditioned(only_sketches, rng, shape):
    A = of_rank(rng, (), *shape, 25, condition=1e10)
    b = A @ rng.standard_normal((shape[1], 1))
    fit = lstsq(A, b, method="sketch")
    assert fit.rank == 25
    assert worst_error(fit.solution, truncated_pinv(A, 25) @ b) < tolerance(np.float64, 1e10)


OPTIONS = {
    "plain": {},
    "ridge": {"ridge": 0.01},
    "cut": {"rtol": 0.2},
    "cut-ridge": {"atol": 0.2, "ridge": 0.01},
    "equilibrated": {"equilibrate": True},
    "equilibrated-ridge": {"equilibrate": True, "ridge": 0.01},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("shape", [(300, 8), (8, 300), (9, 7)])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_every_option_in_every_form(kernels, rng, dtype, shape, options, form):
    A = with_spectrum(rng, (), *shape, [1, 0.7, 0.4, 0.3, 0.1, 0.05], dtype)
    B, weights = gaussian(rng, (2, shape[0], 3), dtype), rng.uniform(0.5, 2, shape[0])
    weights[0], B[1, 0] = 0, np.nan
    options = {**OPTIONS[options], "weights": weights}
    found = lstsq(FORMS[form](A), B, method="sketch", **options)
    for x, y in zip(found, lstsq(A, B, method="direct", **options), strict=True):
        np.testing.assert_allclose(x, y, atol=1e-11)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", ["plain", "ridge", "equilibrated"])
@pytest.mark.parametrize("rank", [5, 3])
@pytest.mark.parametrize("shape", [(200, 5), (5, 200)])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_gradients(only_sketches, rng, dtype, shape, rank, options, form):
    (m, n), options = shape, dict(OPTIONS[options])
    arguments = [
        of_rank(rng, (), m, rank, rank, dtype, 2),
        of_rank(rng, (), rank, n, rank, dtype, 2),
    ]
    arguments += [gaussian(rng, (m, 2), dtype), rng.uniform(0.5, 2, m)]
    arguments += [np.array(options.pop("ridge"))] if "ridge" in options else []

    def fit(C, R, B, weights, ridge=None):
        A = FORMS[form](C @ R)
        return lstsq(A, B, weights=weights, ridge=ridge, method="sketch", **options)[:2]

    tensors = [torch.tensor(x, requires_grad=True) for x in arguments]
    assert torch.autograd.gradcheck(as_scalar(fit), tensors, fast_mode=True, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(200, 5), (5, 200)])
def test_gradients_in_weights_of_zero(rng, shape, form):
    A, b = torch.randn(shape, dtype=torch.float64), torch.randn(shape[0], dtype=torch.float64)
    weights = (torch.arange(shape[0]) % 3).double().requires_grad_()
    fits = [
        lstsq(x, b, weights=weights, ridge=2.0, method=m)
        for x, m in ((FORMS[form](A), "sketch"), (A, "direct"))
    ]
    assert_close(*[torch.autograd.grad(fit.solution.sum(), weights) for fit in fits])


def test_dense_input_has_every_transform(rng):
    A = torch.randn(2, 200, 4, dtype=torch.float64, requires_grad=True)
    b = torch.randn(200, dtype=torch.float64)

    def loss(A, method="sketch"):
        return lstsq(A, b, method=method).solution.square().sum()

    assert torch.autograd.gradgradcheck(loss, A, fast_mode=True)
    expected = torch.autograd.grad(loss(A, "direct"), A)[0]
    assert_close(torch.vmap(torch.func.grad(loss))(A), expected)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_close(torch.autograd.grad(compiled(A), A)[0], expected)


@pytest.mark.parametrize("options", [{}, {"rtol": 0.9}])
def test_what_operators_lack_raises(rng, options):
    A = torch.randn(200, 4, dtype=torch.float64).mul(torch.arange(1, 5)).requires_grad_()
    x = lstsq(Products(A), A.detach()[:, 0], **options).solution
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(x.sum(), A, create_graph=True)[0].sum().backward()


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("shape", [(300, 8), (8, 300)])
def test_extreme_scales(only_sketches, rng, shape, scale):
    A = of_rank(rng, (), *shape, 8, np.float32) * np.float32(scale)
    for b in (gaussian(rng, (shape[0], 1), np.float32), A[:, :1]):
        found = lstsq(A, b, method="sketch").solution
        assert worst_error(found, truncated_pinv(A, 8) @ b) < tolerance(np.float32, 10)


@pytest.mark.parametrize("form", FORMS)
def test_items_fail_alone(rng, form):
    A, B = rng.standard_normal((300, 4)), rng.standard_normal((3, 300, 1))
    B[1, 7] = np.inf
    fit = lstsq(FORMS[form](A), B, method="sketch")
    assert fit.rank.tolist() == [4, -1, 4]
    assert np.isnan(fit.solution).all(axis=(1, 2)).tolist() == [False, True, False]
    assert lstsq(FORMS[form](0 * A), B[0], method="sketch").solution.tolist() == [[0]] * 4
    A[5, 1] = np.nan
    with np.errstate(invalid="ignore"), pytest.raises(ValueError, match="NaN or inf"):
        lstsq(FORMS[form](A), B[0], method="sketch", check_finite=True)


def test_rows_that_carry_a_column_alone(only_sketches, rng):
    A = scipy.sparse.eye_array(50_000, 200, format="csr") * np.geomspace(1, 1e-9, 200)
    b = rng.standard_normal(50_000)
    for given in (A, scipy.sparse.linalg.aslinearoperator(A)):
        np.testing.assert_allclose(lstsq(given, b).solution, b[:200] / A.diagonal(), rtol=1e-12)


def test_errors_name_the_cause(rng):
    A, b = of_rank(rng, (), 300, 6, 3), np.ones(300)
    with pytest.raises(ConvergenceError, match="do not belong to one matrix"):
        lstsq(Mismatched(rng.standard_normal((300, 6))), b)
    with pytest.raises(TypeError, match="needs a dense A"):
        lstsq(Products(A), b, method="direct")
    with pytest.raises(ValueError, match="cannot be batched"):
        lstsq(Products(A), b, ridge=np.ones(2))
    with pytest.raises(ValueError, match="has 300 rows"):
        lstsq(Products(A), b[1:])
    with pytest.raises(MemoryError, match="too nearly square"):
        lstsq(scipy.sparse.eye_array(10**6), np.ones(10**6), method="sketch")
    with pytest.raises(ValueError, match="seed must be at least 0"):
        lstsq(A, b, seed=-1)


def test_memory_stays_under_a_quarter_of_the_matrix(only_sketches, rng):
    A, b = rng.standard_normal((30_000, 300)), rng.standard_normal(30_000)
    tracemalloc.start()
    x = lstsq(A, b, method="sketch").solution
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 4
    assert np.abs(A.T @ (b - A @ x)).max() < 1e-11


@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_a_sparse_matrix_is_promoted(rng, array):
    A, x = gaussian(rng, (300, 4), np.float32), gaussian(rng, 4, np.complex128)
    found = lstsq(sparse(array(A)), array(A @ x)).solution
    np.testing.assert_allclose(found.tolist(), x, rtol=1e-13)


@pytest.mark.parametrize(("condition", "expected"), [(1, "direct"), (1000, "sketch")])
def test_auto_sketches_what_the_gram_route_declines(rng, condition, expected):
    A, b = rng.standard_normal((32_000, 384), np.float32), rng.standard_normal(32_000, np.float32)
    A *= np.geomspace(1, condition, 384, dtype=np.float32)
    found = lstsq(A, b).solution
    same = [m for m in ("sketch", "direct") if (lstsq(A, b, method=m).solution == found).all()]
    assert same == [expected]
