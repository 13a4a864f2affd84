"""Other people's code under `accelerate()`, against the same code without it."""

import timeit

import numpy as np
import pytest
import torch

from torchsketch import accelerate
from torchsketch.compat._gain import is_faster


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


def test_code_that_calls_none_of_ours(benchmark, record):
    """The difference is far below the noise of long turns, so short ones are taken in pairs."""
    model = torch.nn.Sequential(torch.nn.Linear(32, 64), torch.nn.ReLU(), torch.nn.Linear(64, 1))
    optimizer, x = torch.optim.SGD(model.parameters(), 1e-3), torch.randn(64, 32)

    def step():
        optimizer.zero_grad()
        model(x).square().mean().backward()
        optimizer.step()

    def seconds(run):
        return timeit.timeit(run, number=15) / 15

    def trial():
        plain = seconds(step)
        with accelerate():
            inside = seconds(step)
        return plain, inside / plain, seconds(accelerate()(step)) - plain

    plain, ratio, extra = np.median(benchmark.pedantic(lambda: [trial() for _ in range(200)]), 0)
    record("a step of a small MLP", f"{plain * 1e3:.2f} ms; inside, {ratio:.3f} of that")
    record("entering and leaving", f"{extra * 1e3:.2f} ms")


@pytest.mark.parametrize("trains", [False, True])
@pytest.mark.parametrize("n", [3, 9, 32])
@pytest.mark.parametrize("name", ["pinv", "lstsq", "svd", "svdvals", "eigh", "qr", "matrix_rank"])
def test_the_least_batch_that_is_taken(compare, name, n, trains):
    torch.manual_seed(0)
    batches = (torch.randn(2**k, n, n, requires_grad=trains) for k in range(14))
    A = next((x for x in batches if is_faster(name, x)), None)
    if A is None or (trains and name == "matrix_rank"):
        pytest.skip("it is left to torch, or has no gradient")
    sides = [torch.randn(len(A), n, 1)] * (name == "lstsq")

    def step():
        found = getattr(torch.linalg, name)(A, *sides)
        found = found[0] if isinstance(found, tuple) else found
        return torch.autograd.grad(found.sum(), A) if trains else found

    label = f"{name} of {tuple(A.shape)}" + ", forward and backward" * trains
    compare(label, accelerate()(step), {"torch": step}, seconds=0)
