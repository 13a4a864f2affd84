import pytest
import torch
from torch.func import grad, vmap
from torch.testing import assert_close

from torchsketch import lstsq, pinv


@pytest.mark.parametrize(("m", "n"), [(5, 3), (3, 5)])
@pytest.mark.parametrize("in_dims", [(0, 0, 0), (None, 0, None), (2, None, 1), (None, None, 0)])
def test_vmap_equals_a_loop(kernels, rng, m, n, in_dims):
    def solve(A, b, weights):
        return (*lstsq(A, b, weights=weights, ridge=0.1), pinv(A, ridge=weights[0]))

    stacks = torch.randn(4, m, n), torch.randn(4, m), torch.rand(4, m)
    pairs = list(zip(stacks, in_dims, strict=True))
    found = vmap(solve, in_dims)(*[x[0] if d is None else x.movedim(0, d) for x, d in pairs])
    for i in range(4):
        assert_close([x[i] for x in found], solve(*[x[0 if d is None else i] for x, d in pairs]))


def test_nested_vmap_with_a_vector(kernels, rng):
    A, b = torch.randn(2, 5, 5, 3), torch.randn(2, 5, 5)
    assert_close(vmap(vmap(lstsq))(A, b), lstsq(A, b))


def test_per_sample_gradients(kernels, rng):
    def loss(A, b):
        return lstsq(A, b).solution.square().sum() + pinv(A, rtol=0.5).sum()

    A, b = torch.randn(6, 5, 3, dtype=torch.float64, requires_grad=True), torch.randn(6, 5).double()
    loss(A, b).backward()
    assert_close(vmap(grad(loss))(A, b), A.grad)


def test_negative_weights_fail_their_item_where_values_cannot_be_read(kernels):
    weights = torch.tensor([[1.0, 1], [1, -1]])
    fit = vmap(lambda w: lstsq(torch.eye(2), torch.ones(2), weights=w))(weights)
    assert fit.rank.tolist() == [2, -1]
    assert fit.solution[1].isnan().all()
