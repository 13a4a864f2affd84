"""The derivatives of the decompositions, by finite differences, under every transform."""

import numpy as np
import pytest
import torch
from support.derivatives import as_scalar, central_difference
from support.matrices import eps, gaussian, with_spectrum, worst_error
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap
from torch.testing import assert_close

from torchsketch import (
    eigh,
    matrix_rank,
    nearest_orthogonal,
    null_vector,
    procrustes,
    qr,
    svd,
    svdvals,
)


def square(A):
    return A[..., : min(A.shape[-2:]), : min(A.shape[-2:])]


def weights_from(A):
    return A[..., 0].real.cos() + 1.5


def projectors(A):
    U, _, Vh = svd(A, full_matrices=True)
    return U[..., 2:] @ U[..., 2:].mH, Vh[..., 2:, :].mH @ Vh[..., 2:, :]


FUNCTIONS = {
    "svd": lambda A: tuple(svd(A)),
    "full svd": projectors,
    "svdvals": svdvals,
    "eigh": lambda A: tuple(eigh(square(A))),
    "qr": lambda A: tuple(qr(A)),
    "null_vector": null_vector,
    "weighted null_vector": lambda A: null_vector(A, weights=weights_from(A)),
    "nearest_orthogonal": nearest_orthogonal,
    "rotation": lambda A: nearest_orthogonal(square(A).real, proper=True),
    "procrustes": lambda A: procrustes(A[..., :2], A.sin(), weights=weights_from(A)),
}
EACH = pytest.mark.parametrize("name", FUNCTIONS)
SHAPES = pytest.mark.parametrize(("m", "n"), [(3, 3), (5, 3), (3, 4)])


def separated(rng, m, n, dtype=np.float64):
    return with_spectrum(rng, (2,), m, n, np.linspace(2, 0.5, min(m, n)), dtype)


def assert_gradient(function, A):
    loss, direction = as_scalar(function), torch.randn_like(A)
    (found,) = torch.autograd.grad(loss(A.requires_grad_()), A)
    assert_close(
        (found.conj() * direction).sum().real,
        central_difference(loss, [A], [direction]),
        rtol=1e-6,
        atol=1e-6,
    )


@EACH
@pytest.mark.parametrize(("m", "n"), [(3, 3), (5, 3), (3, 6), (19, 18)])
def test_a_plain_backward_pass(tensors, rng, name, m, n):
    assert_gradient(FUNCTIONS[name], tensors.array(separated(rng, m, n)))


@EACH
@SHAPES
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_both_modes_batched_and_twice(rng, name, m, n, dtype):
    A = torch.tensor(separated(rng, m, n, dtype)[0], requires_grad=True)
    checks = {"fast_mode": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(FUNCTIONS[name], A, check_forward_ad=True, **checks)
    assert torch.autograd.gradgradcheck(FUNCTIONS[name], A, check_fwd_over_rev=True, fast_mode=True)


def leading_projector(A):
    U = svd(A).U[..., :2]
    return U @ U.mH


def eigenspace(A):
    V = eigh(A.mH @ A).eigenvectors[..., -2:]
    return V @ V.mH


REPEATED = {
    "polar": (nearest_orthogonal, [1, 1, 1]),
    "polar by svd": (lambda A: svd(A).U @ svd(A).Vh, [1, 1, 1]),
    "nuclear norm": (lambda A: svdvals(A).sum(-1), [1, 1, 1]),
    "projector": (leading_projector, [2, 2, 1]),
    "eigenspace": (eigenspace, [2, 2, 1]),
    "null_vector": (null_vector, [2, 2, 0]),
}


@pytest.mark.parametrize("name", REPEATED)
@pytest.mark.parametrize("m", [3, 5])
@pytest.mark.parametrize("is_exact", [False, True])
def test_smooth_functions_at_repeated_values(tensors, rng, name, m, is_exact):
    function, sigma = REPEATED[name]
    A = np.eye(m, 3) * sigma if is_exact else with_spectrum(rng, (), m, 3, sigma)
    assert_gradient(function, tensors.array(A))


@pytest.mark.parametrize(
    ("function", "sigma"),
    [(nearest_orthogonal, [1, 1, 1]), (null_vector, [1, 1, 0]), (FUNCTIONS["rotation"], [1, 1, 0])],
)
def test_higher_derivatives_at_repeated_values(rng, function, sigma):
    A, planes = (
        torch.tensor(with_spectrum(rng, (), 3, 3, sigma)),
        torch.randn(3, 3, 2).double() / 10,
    )

    def f(t):
        return as_scalar(function)(A + planes @ t)

    t, direction = torch.zeros(2).double(), torch.tensor([1.0, -0.5]).double()
    expected = torch.stack([central_difference(grad(f), [t], [d]) for d in torch.eye(2).double()])
    for second in (hessian(f), jacfwd(jacfwd(f)), jacrev(jacfwd(f)), jacrev(jacrev(f))):
        assert_close(second(t), expected, rtol=1e-6, atol=1e-6)
    third = central_difference(hessian(f), [t], [direction])
    assert_close(jvp(hessian(f), (t,), (direction,))[1], third, rtol=1e-6, atol=1e-6)


@EACH
def test_derivatives_are_finite_at_any_rank_and_fail_alone(tensors, rng, name):
    A = np.stack([np.zeros((4, 3)), np.ones((4, 3)), np.eye(4, 3), gaussian(rng, (4, 3))]).astype(
        np.float32
    )
    A[3, 1, 0] = np.nan
    A, loss = tensors.array(A).requires_grad_(), as_scalar(FUNCTIONS[name])
    for found in (*torch.autograd.grad(loss(A), A), grad(loss)(A)):
        assert found[:3].abs().max() < 1e3
        assert found[3].isnan().any()


@pytest.mark.parametrize("name", ["svd", "qr", "null_vector", "nearest_orthogonal"])
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_single_precision_loses_only_the_condition_number(tensors, rng, name, scale):
    A = (with_spectrum(rng, (6,), 9, 5, np.geomspace(1, 1e-3, 5)) * scale).astype(np.float32)
    loss, single = as_scalar(lambda A: FUNCTIONS[name](A)[0]), tensors.array(A).requires_grad_()
    expected = tensors.host(grad(loss)(single.detach().double()))
    for found in (*torch.autograd.grad(loss(single), single), grad(loss)(single)):
        assert worst_error(tensors.host(found), expected) <= 10 * eps(np.float32) * 1e3


@pytest.mark.parametrize(("m", "n"), [(3, 3), (7, 4), (21, 21), (70, 18)])
@pytest.mark.parametrize("used", [(0,), (1,), (0, 1)])
def test_the_backward_pass_of_qr_is_blind_to_the_scale_of_columns(tensors, rng, m, n, used):
    """The oracle is torch's QR of the unscaled matrix in float64."""
    A = with_spectrum(rng, (2,), m, n, np.geomspace(1, 1e-2, n)).astype(np.float32)
    units = torch.tensor(2.0 ** rng.integers(-80, 80, n))
    scaled = tensors.array(A * units.float().numpy()).requires_grad_()
    plain = torch.tensor(A).double().requires_grad_()
    Q, R = torch.linalg.qr(plain)
    signs = R.diagonal(dim1=-2, dim2=-1).sign()
    theirs, ours = (Q * signs[:, None], R * signs[..., None]), qr(scaled)
    ours = ours.Q, ours.R / units.to(scaled)
    bars = [torch.randn_like(theirs[i]) for i in used]
    (expected,) = torch.autograd.grad([theirs[i] for i in used], plain, bars)
    (found,) = torch.autograd.grad([ours[i] for i in used], scaled, [x.to(scaled) for x in bars])
    error = worst_error(tensors.host(found) * units.numpy(), expected.numpy())
    assert error <= 10 * eps(np.float32) * 1e2


@pytest.mark.parametrize("n", [3, 7, 21])
@pytest.mark.parametrize("values", [(-2, -0.01), (-1, 1), (0.01, 2)])
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_backward_pass_of_eigh_at_any_sign_and_scale(tensors, rng, n, values, scale):
    """The oracle is torch's gradient in float64, folded into the lower triangle."""
    V = np.linalg.qr(gaussian(rng, (2, n, n)))[0]
    A = (V * np.linspace(*values, n) @ V.swapaxes(-1, -2) * scale).astype(np.float32)
    loss = as_scalar(lambda found: (found[0] / scale, found[1] ** 2))
    single, double = tensors.array(A).requires_grad_(), torch.tensor(A).double().requires_grad_()
    (found,) = torch.autograd.grad(loss(eigh(single)), single)
    (whole,) = torch.autograd.grad(loss(torch.linalg.eigh(double)), double)
    expected = whole.tril() + whole.mT.tril(-1)
    assert worst_error(tensors.host(found), expected.numpy()) <= 10 * eps(np.float32) * n**2
    assert not found.triu(1).any()


@pytest.mark.parametrize("name", ["svd", "eigh"])
def test_values_of_a_subnormal_matrix_have_a_gradient(tensors, name):
    A = tensors.array(np.diag(np.float32([3e-40, 2e-40, 1e-40]))).requires_grad_()
    values = FUNCTIONS[name](A)[name == "svd"]
    assert_close(torch.autograd.grad(values.sum(), A)[0].cpu(), torch.eye(3))


def test_both_backward_passes_of_qr_leave_out_the_same_columns(tensors, rng):
    A = gaussian(rng, (2, 6, 4))
    A[0, :, 1], A[1, :, 2] = 0, 2 * A[1, :, 0]
    A, loss = tensors.array(A).requires_grad_(), as_scalar(FUNCTIONS["qr"])
    assert_close(torch.autograd.grad(loss(A), A)[0], grad(loss)(A))


def test_a_row_of_weight_zero_has_a_gradient_in_its_weight(tensors, rng):
    A, weights = tensors.array(gaussian(rng, (6, 3))), tensors.array(np.array([0.0, 0, 1, 1, 2, 2]))
    A[1] = torch.nan

    def loss(A, weights):
        return null_vector(A, weights=weights)[0]

    step = torch.zeros_like(weights)
    step[0] = 1e-8
    expected, inputs = (
        (loss(A, weights + step) - loss(A, weights)) / 1e-8,
        (A.requires_grad_(), weights.requires_grad_()),
    )
    for in_A, in_weights in (
        torch.autograd.grad(loss(*inputs), inputs),
        grad(loss, (0, 1))(*inputs),
    ):
        assert_close(in_weights[0], expected, rtol=1e-5, atol=1e-6)
        assert not in_A[:2].any()
        assert in_weights[1] == 0


@EACH
def test_vmap_compile_and_export(rng, name):
    A, loss = torch.tensor(separated(rng, 4, 3), requires_grad=True), as_scalar(FUNCTIONS[name])
    assert_close(vmap(FUNCTIONS[name])(A), FUNCTIONS[name](A))

    class Loss(torch.nn.Module):
        def forward(self, A):
            return loss(A) + matrix_rank(A).sum()

    torch.compiler.reset()
    compiled = torch.compile(Loss(), fullgraph=True, backend="aot_eager", dynamic=name == "svd")
    for other in (compiled, torch.export.export(Loss(), (A.detach(),)).module()):
        assert_close(other(A), Loss()(A))
        assert_close(*(torch.autograd.grad(f(A), A) for f in (other, Loss())))


@EACH
def test_an_empty_batch_has_an_empty_gradient(name):
    A = torch.zeros(0, 4, 3, requires_grad=True)
    assert torch.autograd.grad(as_scalar(FUNCTIONS[name])(A), A)[0].shape == A.shape
