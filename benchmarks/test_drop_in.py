"""Other people's code under `accelerate()`, against the same code without it."""

import pytest
import torch

from torchsketch import accelerate


@pytest.mark.parametrize("name", ["find_homography_dlt", "find_fundamental"])
def test_kornia(compare, name):
    geometry = pytest.importorskip("kornia.geometry")
    torch.manual_seed(0)
    points = torch.rand(4096, 12, 2, requires_grad=True)
    others = (points + 0.05 * torch.randn_like(points)).detach()
    options = {"solver": "svd"} if "homography" in name else {}

    def step():
        found = getattr(geometry, name)(points, others, torch.ones(4096, 12), **options)
        torch.autograd.grad(found.sum(), points)
        return found.detach()

    results = compare(f"kornia's {name}, forward and backward", accelerate()(step), {"torch": step})
    errors = (results["ours"] - results["torch"]).norm(dim=(1, 2)) / results["torch"].norm(
        dim=(1, 2)
    )
    assert errors.median() < 1e-3


def test_code_that_calls_none_of_ours(compare):
    model = torch.nn.Sequential(torch.nn.Linear(32, 64), torch.nn.ReLU(), torch.nn.Linear(64, 1))
    optimizer, x = torch.optim.SGD(model.parameters(), 1e-3), torch.randn(64, 32)

    def steps():
        for _ in range(20):
            optimizer.zero_grad()
            model(x).square().mean().backward()
            optimizer.step()

    compare("20 steps of a small MLP", accelerate()(steps), {"torch": steps})
