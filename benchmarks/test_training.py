"""Whole training steps, in which torch's threads compete with ours; and tall problems."""

import itertools
from functools import partial

import pytest
import torch

import torchsketch
from torchsketch.bench._memory import host_peak, resident_bytes


def training_step(solve, count=2000, collapse=lambda features: features):
    """A network makes each problem's 24x10 matrix, and is scored on the fit's residual."""
    torch.manual_seed(0)
    layers = torch.nn.Linear(4, 16), torch.nn.ReLU(), torch.nn.Linear(16, 10)
    network, x = torch.nn.Sequential(*layers), torch.randn(count, 24, 4)
    own = list(solve.parameters()) if isinstance(solve, torch.nn.Module) else []
    y, parameters = x.sum(-1, keepdim=True).sin(), [*network.parameters(), *own]
    optimizer = torch.optim.Adam(parameters, 1e-3)

    def step():
        optimizer.zero_grad()
        A = collapse(network(x))
        ((A * solve(A, y).mT).sum(-1, keepdim=True) - y).square().mean().backward()
        optimizer.step()
        return [p.grad for p in parameters]

    return step


def test_training_step(compare):
    peers = {
        driver or "default": training_step(
            lambda A, B, driver=driver: torch.linalg.lstsq(A, B, driver=driver).solution
        )
        for driver in ("gelsd", None, "gels")
    }
    label = "training step, 2,000 problems of 24x10"
    results = compare(label, training_step(torchsketch.nn.LeastSquares()), peers, seconds=6)
    assert all(gradient.isfinite().all() for gradient in results["ours"])


def test_long_run_with_collapsing_features(benchmark, record):
    steps = itertools.count()

    def collapse(features):
        """Every 7th step, the features are copies of a few of them, or all zero."""
        step = next(steps)
        rank = 10 if step % 7 else step // 7 % 4
        return features[..., torch.arange(10) % max(rank, 1)] * (rank > 0)

    def run(count):
        return sum(not all(g.isfinite().all() for g in step()) for _ in range(count))

    step = training_step(torchsketch.nn.LeastSquares(1e-3, learn_ridge=True), 500, collapse)
    failures, early = run(1000), resident_bytes()
    failures += benchmark.pedantic(run, (9000,))
    growth = (resident_bytes() - early) / 1e6
    record("10,000 steps", f"{failures} with a NaN gradient; {growth:+.1f} MB after step 1,000")
    assert not failures


@pytest.mark.parametrize(("condition", "noise"), [(1, 1), (1e10, 1), (1e10, 1e-9)])
def test_tall_sketch(compare, record, condition, noise):
    torch.manual_seed(0)
    V = torch.linalg.qr(torch.randn(700, 700, dtype=torch.float64)).Q
    sigma = condition ** -torch.linspace(0, 1, 700, dtype=torch.float64)
    A, x = torch.randn(100_000, 700, dtype=torch.float64) @ (sigma[:, None] * V), V[:, :1]
    b = A @ x + noise * torch.randn(100_000, 1, dtype=torch.float64)
    ours = partial(torchsketch.lstsq, A, b, method="sketch")
    peers = {
        "gels": partial(torch.linalg.lstsq, A, b, driver="gels"),
        "our direct method": partial(torchsketch.lstsq, A, b, method="direct"),
    }
    results = compare(
        f"sketch 100,000x700 float64, condition {condition:.0e}, noise {noise}", ours, peers, slow=2
    )
    errors = [f"{(fit.solution - x).norm():.2e} {name}" for name, fit in results.items()]
    record("distance from the planted x", ", ".join(errors))
    record("extra memory", f"{host_peak(ours) / A.nbytes:.2f} of A")
