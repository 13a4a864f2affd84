"""Every path to a derivative is within 10 times the error of a row-sorted QR in that precision."""

import functools

import numpy as np
import pytest
import torch
from support import solves
from support.libraries import TORCH
from support.matrices import FLOATING, H, double, eps, gaussian, of_rank, worst_error

from torchsketch import lstsq, pinv

# One item's rounding errors are a matter of luck, so the worst of several are compared.
ITEMS = 6
# So is the QR's error, which is therefore taken in five orders of the columns.
SOLVERS = [solves.exactly, *(functools.partial(solves.by_sorted_qr, shift=k) for k in range(5))]


def backward(function, arguments, cotangent, create_graph=False):
    arguments = [x.requires_grad_() for x in arguments]
    return torch.autograd.grad(
        function(*arguments), arguments, cotangent, create_graph=create_graph
    )


def functional(function, arguments, cotangent):
    return torch.func.vjp(function, *arguments)[1](cotangent)


REVERSE = {
    "backward": backward,
    "create_graph": functools.partial(backward, create_graph=True),
    "torch.func": functional,
}


class Case:
    """A small batch, with its true derivatives and the errors of the sorted QR."""

    #: How many times the QR's error is allowed.
    factor = 10

    def __init__(self, m, n, dtype, condition, decades=0, damped=False, graded=False, seed=0):
        rng, real = np.random.default_rng(seed), np.finfo(dtype).dtype
        A = of_rank(rng, (ITEMS,), m, n, min(m, n), dtype, condition)
        # Half of the items have one or two heavy rows, and the others a spread of weights.
        exponents = rng.uniform(0, 1, (ITEMS, max(m, n)))
        for item in range(ITEMS // 2):
            exponents[item] = exponents[item] >= np.sort(exponents[item])[-1 - item % 2]
        spread = (10 ** (decades * exponents)).astype(real)
        self.has_weights = bool(decades) and not graded
        self.weights = spread if self.has_weights else np.ones((ITEMS, m), real)
        if graded:
            A = A * np.sqrt(spread[..., None] if m >= n else spread[..., None, :])
        self.A, self.damped = A, damped
        self.ridge = np.full(ITEMS, damped / condition**2, real)
        # Sides along the large singular directions are the ones that show a squared condition.
        self.B = A @ gaussian(rng, (ITEMS, n, 2), dtype) + real.type(1 / condition) * gaussian(
            rng, (ITEMS, m, 2), dtype
        )
        self.cotangent = (
            H(A) @ gaussian(rng, (ITEMS, m, 2), dtype)
            if m >= n
            else gaussian(rng, (ITEMS, n, 2), dtype)
        )
        self.dA, self.dB = (
            A * gaussian(rng, A.shape, dtype),
            self.B * gaussian(rng, self.B.shape, dtype),
        )

    @property
    def arguments(self):
        return [self.A, self.B, self.ridge, self.weights][: 3 + self.has_weights]

    def _each(self, rule, solver, *rest):
        arrays = zip(self.A, self.B, self.weights, self.ridge, *rest, strict=True)
        return [rule(solver, *item) for item in arrays]

    @functools.cached_property
    def gradients(self):
        found = [self._each(solves.gradients, x, self.cotangent) for x in SOLVERS]
        return [[np.array(parts) for parts in zip(*items, strict=True)] for items in found]

    @functools.cached_property
    def tangents(self):
        return [np.array(self._each(solves.tangent, x, self.dA, self.dB)) for x in SOLVERS]

    def solution(self, A, B, ridge, weights=None, **options):
        return (
            lstsq(
                A, B, ridge=ridge if self.damped else None, weights=weights, rtol=0, **options
            ).solution
            + 0 * ridge[:, None, None]
        )

    def assert_accurate(self, what, found, exact, *by_qr):
        def error(x):
            return worst_error(x.reshape(ITEMS, -1), exact.reshape(ITEMS, -1), axis=-1)

        assert error(found) <= self.factor * max(*map(error, by_qr), eps(self.A.dtype)), what

    def check(self, tensors, **options):
        function = functools.partial(self.solution, **options)
        for path, gradient in REVERSE.items():
            found = gradient(
                function, list(map(tensors.array, self.arguments)), tensors.array(self.cotangent)
            )
            for name, *values in zip(
                ["A", "B", "ridge", "weights"], found, *self.gradients, strict=False
            ):
                if name != "ridge" or self.damped:
                    self.assert_accurate(f"{path}, in {name}", tensors.host(values[0]), *values[1:])
        self.check_forward_mode(tensors, **options)

    def check_forward_mode(self, tensors, **options):
        function = functools.partial(self.solution, **options)
        A, B, *rest = map(tensors.array, self.arguments)
        directions = tensors.array(self.dA), tensors.array(self.dB)
        found = torch.func.jvp(lambda A, B: function(A, B, *rest), (A, B), directions)[1]
        self.assert_accurate("forward mode", tensors.host(found), *self.tangents)


case = functools.cache(Case)


def most_condition(dtype):
    return 0.01 / eps(dtype)


@pytest.mark.parametrize("damped", [False, True])
@pytest.mark.parametrize("share", [0.3, 0.65, 1])
@pytest.mark.parametrize(("m", "n"), [(12, 5), (5, 12)])
@pytest.mark.parametrize("dtype", FLOATING)
def test_over_condition_numbers(tensors, dtype, m, n, share, damped):
    case(m, n, dtype, most_condition(dtype) ** share, damped=damped).check(tensors)


@pytest.mark.parametrize("damped", [False, True])
@pytest.mark.parametrize("decades", [1, 2, 4, 7, 10])
@pytest.mark.parametrize(("m", "n", "graded"), [(12, 5, False), (12, 5, True), (5, 12, True)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_over_weights_and_graded_rows(tensors, dtype, m, n, graded, decades, damped):
    condition = max(most_condition(dtype) / 10 ** (decades / 2), 1) ** 0.5
    case(m, n, dtype, condition, decades, damped, graded).check(tensors)


def test_no_order_of_a_few_mildly_graded_rows_is_unlucky(monkeypatch):
    monkeypatch.setenv("TORCHSKETCH_KERNELS", "off")
    for seed in range(40):
        few = Case(
            3,
            4,
            np.float32,
            (most_condition(np.float32) / 10) ** 0.5,
            decades=2,
            graded=True,
            seed=seed,
        )
        given = [TORCH.array(x) for x in (few.A, few.B, few.ridge)]
        in_B = backward(few.solution, given, TORCH.array(few.cotangent))[1]
        few.assert_accurate(f"seed {seed}", TORCH.host(in_B), *(x[1] for x in few.gradients))


@pytest.mark.parametrize("damped", [False, True])
def test_forward_mode_does_not_magnify_the_error_of_the_residual(damped):
    """Without refinement of the residual, the worst of these is at 4 to 10 times the QR's error."""
    condition = (most_condition(np.float32) / 10) ** 0.5
    for seed in range(30):
        graded = Case(12, 5, np.complex64, condition, 2, damped, graded=True, seed=seed)
        graded.factor = 3
        graded.check_forward_mode(TORCH)


@pytest.mark.parametrize(("condition", "decades"), [(5e4, 0), (10, 7)])
@pytest.mark.parametrize(("m", "n"), [(60, 30), (1200, 6)])
def test_one_matrix_at_a_time_and_in_chunks(tensors, m, n, condition, decades):
    case(m, n, np.float32, condition, decades).check(tensors)


@pytest.mark.parametrize(("condition", "decades"), [(5e4, 0), (10, 7)])
@pytest.mark.parametrize(("m", "n", "method"), [(280, 260, "direct"), (600, 8, "sketch")])
def test_large_and_sketched(m, n, method, condition, decades):
    case(m, n, np.float32, condition, decades).check(TORCH, method=method)


@pytest.mark.parametrize("path", REVERSE)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_gradient_of_a_polynomial_fit_is_a_projection(tensors, rng, dtype, path):
    A = np.vander(np.linspace(0, 1, 50), 7).astype(dtype)
    g, b = (tensors.array(gaussian(rng, (50, 1), dtype)) for _ in range(2))
    hat = double(A) @ np.linalg.pinv(double(A))
    A = tensors.array(A)
    for fit in (lambda b: A @ lstsq(A, b).solution, lambda b: A @ (pinv(A) @ b)):
        (found,) = REVERSE[path](fit, [b], g)
        assert worst_error(tensors.host(found), hat @ tensors.host(g)) < 5e-3
    assert (
        abs(
            torch.func.jacfwd(lambda b: A.real @ lstsq(A.real, b).solution)(b.real[:, 0]).trace()
            - 7
        )
        < 5e-3
    )


@pytest.mark.parametrize("path", REVERSE)
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_the_gradient_under_a_heavy_weight(tensors, path, form):
    repeats = 1 if form == "dense" else 30
    A = np.tile(np.vander(np.linspace(-1, 1, 8), 3), (repeats, 1))
    weights = np.where(np.arange(len(A)) == 5, 1e8, 1)
    expected = np.linalg.solve(A.T * weights @ A, A.T * weights).sum(axis=0)
    A, weights, b = (tensors.array(x.astype(np.float32)) for x in (A, weights, A[:, 0] ** 2))
    if form == "sparse" and path == "torch.func":
        pytest.skip("a sparse A has no torch.func")
    A = A if form == "dense" else A.to_sparse()
    (found,) = REVERSE[path](
        lambda b: lstsq(A, b, weights=weights).solution, [b], torch.ones_like(b[:3])
    )
    np.testing.assert_allclose(
        tensors.host(found), expected, atol=1e-5 if form == "dense" else 1e-3
    )
    assert form == "sparse" or expected[5] == pytest.approx(0.53846, abs=1e-5)


@pytest.mark.parametrize("path", REVERSE)
@pytest.mark.parametrize(("m", "n"), [(9, 4), (4, 9)])
def test_the_pseudoinverse(tensors, m, n, path):
    ill = case(m, n, np.float32, 3e4)
    B, cotangent = np.tile(np.eye(m, dtype=np.float32), (ITEMS, 1, 1)), H(ill.A)
    exact, *by_qr = (
        np.array(
            [
                solves.gradients(solver, *x)[0]
                for x in zip(ill.A, B, ill.weights, ill.ridge, cotangent, strict=True)
            ]
        )
        for solver in SOLVERS
    )
    (found,) = REVERSE[path](pinv, [tensors.array(ill.A)], tensors.array(cotangent))
    ill.assert_accurate(path, tensors.host(found), exact, *by_qr)


@pytest.mark.parametrize("ridge", [0, 1e-8, 1e-3])
@pytest.mark.parametrize("rtol", [None, 1e-6])
@pytest.mark.parametrize("is_consistent", [False, True])
def test_the_weights_of_a_wide_system(tensors, ridge, rtol, is_consistent):
    """The oracle differentiates x = A'(A A' + ridge / w)^-1 b in double precision."""
    A, b = torch.tensor([[1, 2, 3], [1, 2, 3.0078125]]), torch.tensor([1.0, 2 - is_consistent])
    weights, given = torch.tensor([1, 0.5]), [tensors.array(x.numpy()) for x in (A, b)]

    def exact(w):
        gram = A.double() @ A.double().T + torch.diag(ridge / w)
        return (A.double().T @ torch.linalg.solve(gram, b.double())).sum()

    def loss(w):
        return lstsq(*given, weights=w, ridge=ridge or None, rtol=rtol).solution.sum()

    expected, w = torch.func.grad(exact)(weights.double()).numpy(), tensors.array(weights.numpy())
    (backward,) = torch.autograd.grad(loss(w.requires_grad_()), w)
    for gradient in (backward, torch.func.jacfwd(loss)(w.detach())):
        misfit = np.abs(tensors.host(gradient) - expected).max()
        assert misfit <= 10 * np.finfo("f4").eps * np.linalg.cond(A) * np.abs(expected).max()
