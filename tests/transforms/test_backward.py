import numpy as np
import pytest
import torch
from support.derivatives import CUT, SMOOTH, as_scalar, central_difference, problem
from support.matrices import gaussian, of_rank, tolerance, with_spectrum, worst_error
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torchsketch import lstsq, pinv


def gradient(function, *arguments, **options):
    arguments = [x.detach().requires_grad_() for x in arguments]
    return torch.autograd.grad(function(*arguments), arguments, **options)


@pytest.mark.parametrize(("m", "n"), [(4, 3), (3, 4), (9, 9), (37, 26), (600, 4), (4, 600)])
@pytest.mark.parametrize("name", SMOOTH + CUT)
def test_gradients_match_finite_differences(tensors, rng, name, m, n):
    function, arguments = problem(name, rng, m, n, array=tensors.array)
    loss = as_scalar(function)
    for index, found in enumerate(gradient(loss, *arguments)):
        directions = [torch.randn_like(x) * (i == index) for i, x in enumerate(arguments)]
        expected = central_difference(loss, arguments, directions)
        assert_close((found * directions[index]).sum(), expected, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize(("m", "n"), [(4, 3), (3, 4)])
@pytest.mark.parametrize("name", SMOOTH + CUT)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_gradcheck_in_both_modes_and_batched(rng, name, m, n, dtype):
    function, arguments = problem(name, rng, m, n, dtype)
    assert torch.autograd.gradcheck(
        function, arguments, fast_mode=True, check_forward_ad=True, check_batched_grad=True
    )


@pytest.mark.parametrize("create_graph", [False, True])
@pytest.mark.parametrize(("m", "n", "rank"), [(8, 5, 5), (5, 8, 3), (40, 30, 30)])
@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_float32_gradients_lose_one_factor_of_the_condition(
    tensors, rng, m, n, rank, scale, create_graph
):
    A, B = of_rank(rng, (3,), m, n, rank, condition=1e3), gaussian(rng, (3, m, 1))
    G = torch.tensor(gaussian(rng, (3, n, m)))
    for ours, theirs in [
        (lambda A, B: pinv(A) * scale, lambda X, B: X),
        (lambda A, B: lstsq(A, B).solution, lambda X, B: X @ B),
    ]:
        (expected,) = gradient(
            lambda A, f=theirs: (f(torch.linalg.pinv(A, rtol=1e-9), torch.tensor(B)) * G).sum(),
            torch.tensor(A),
        )
        single = [tensors.array((x * scale).astype(np.float32)) for x in (A, B, G.numpy() / scale)]
        (found,) = gradient(
            lambda A, f=ours, rest=single: (f(A, rest[1]) * rest[2]).sum(),
            single[0],
            create_graph=create_graph,
        )
        error = worst_error(tensors.host(found), expected.numpy() / scale)
        assert error <= tolerance(np.float32, 1e3)


def test_repeated_singular_values(tensors):
    (found,) = gradient(lambda A: pinv(A).sum(), tensors.array(2 * np.eye(3, 2, dtype=np.float32)))
    assert_close(found.cpu(), torch.tensor([[-0.25, -0.25], [-0.25, -0.25], [0.25, 0.25]]))


@pytest.mark.parametrize("create_graph", [False, True])
def test_gradient_under_a_cutoff(tensors, create_graph):
    A = tensors.array(np.diag([2.0, 1]))
    (found,) = gradient(lambda A: pinv(A, rtol=0.75).sum(), A, create_graph=create_graph)
    assert_close(found.cpu(), torch.tensor([[-0.25, 0.5], [0.5, 0]], dtype=torch.float64))


@pytest.mark.parametrize("create_graph", [False, True])
@pytest.mark.parametrize(("m", "n"), [(4, 3), (3, 4)])
@pytest.mark.parametrize("culprit", [0, 1])
def test_a_bad_item_spoils_only_its_own_gradient(tensors, rng, m, n, culprit, create_graph):
    clean = [tensors.array(gaussian(rng, shape)) for shape in [(3, m, n), (3, m, 1)]]
    spoiled = [x.clone() for x in clean]
    spoiled[culprit][1, 0, 0] = torch.inf

    def loss(A, B):
        return lstsq(A, B).solution.sum() + pinv(A, rtol=1e-9).sum()

    found = gradient(loss, *spoiled, create_graph=create_graph)
    for actual, expected in zip(found, gradient(loss, *clean), strict=True):
        assert actual[1].isnan().all()
        assert_close(actual[::2], expected[::2])


@pytest.mark.parametrize("create_graph", [False, True])
@pytest.mark.parametrize(("m", "n"), [(6, 3), (3, 6)])
def test_zero_weights(tensors, rng, m, n, create_graph):
    A, b, weights = map(tensors.array, (gaussian(rng, (m, n)), gaussian(rng, m), np.ones(m)))
    weights[:2], A[0] = 0, torch.nan
    loss = as_scalar(lambda A, b, weights: lstsq(A, b, weights=weights, ridge=0.5)[:2])
    A_bar, b_bar, weights_bar = gradient(loss, A, b, weights, create_graph=create_graph)
    assert not A_bar[:2].any()
    assert not b_bar[:2].any()
    assert weights_bar[0] == 0
    nudged = weights.clone()
    nudged[1] = 1e-8
    one_sided = (loss(A, b, nudged) - loss(A, b, weights)) / 1e-8
    assert_close(weights_bar[1], one_sided, rtol=1e-5, atol=1e-6)


def test_hermitian_and_empty(rng):
    A = torch.tensor(gaussian(rng, (3, 3), np.complex128), requires_grad=True)
    assert torch.autograd.gradcheck(lambda A: pinv(A, hermitian=True), [A])
    for shape in [(0, 3, 2), (2, 0, 2), (2, 3, 0)]:
        A, b = torch.ones(shape), torch.ones(shape[:2])
        found = gradient(lambda A, b: pinv(A).sum() + lstsq(A, b).solution.sum(), A, b)
        assert [x.shape for x in found] == [A.shape, b.shape]
        assert not found[1].any()


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for x in result if isinstance(result, (tuple, list)) else [result]:
            self.entries = max(self.entries, x.numel() if torch.is_tensor(x) else 0)
        return result


@pytest.mark.parametrize("shape", [(100_000, 3), (3, 100_000)])
@pytest.mark.parametrize("options", [{}, {"rtol": 0.5}, {"ridge": 0.1}])
@pytest.mark.parametrize("create_graph", [False, True])
def test_memory_is_linear_in_the_input(kernels, rng, shape, options, create_graph):
    A, b = torch.randn(shape), torch.randn(shape[0])
    with LargestTensor() as largest:
        gradient(
            lambda A, b: pinv(A, **options).sum() + lstsq(A, b, **options).solution.sum(),
            *(A, b),
            create_graph=create_graph,
        )
    assert A.numel() <= largest.entries <= 2 * A.numel()


@pytest.mark.parametrize(("m", "n"), [(9, 7), (70, 50), (50, 70)])
def test_a_batch_that_mixes_every_route(tensors, rng, m, n):
    """Its items have full rank, lose only noise, lose real singular values, and are zero."""
    size = min(m, n)
    sigma = np.tile(np.linspace(2, 1, size), (4, 1))
    sigma[1:3, size // 2 :] *= np.array([[0], [0.01]])
    sigma[3] = 0
    A = tensors.array(with_spectrum(rng, (4,), m, n, sigma)).requires_grad_()
    B, direction = (tensors.array(rng.standard_normal((4, m, k))) for k in (3, n))
    loss = as_scalar(lambda A: (pinv(A, atol=0.1), lstsq(A, B, atol=0.1).solution))
    (gradient,) = torch.autograd.grad(loss(A), A)
    expected = central_difference(loss, [A], [direction], 1e-5)
    assert (gradient * direction).sum().item() == pytest.approx(expected.item(), rel=1e-7)
