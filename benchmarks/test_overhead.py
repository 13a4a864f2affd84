"""The cost of a call in Python, which on a GPU or for one small system is most of a step."""

import itertools
from functools import partial

import pytest
import torch
from support.calls import calls_of, with_backward

from torchsketch import lstsq, svd
from torchsketch.linalg._plan import Plan


def system(m, n, needs_gradient=False):
    torch.manual_seed(0)
    return torch.randn(m, n, requires_grad=needs_gradient), torch.randn(m, 1)


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("shape", [(6, 7), (24, 10)], ids=str)
def test_one_system(compare, shape, backward):
    A, B = system(*shape, backward)
    ours, theirs = (partial(f, A, B) for f in (lstsq, torch.linalg.lstsq))
    if backward:
        ours, theirs = (with_backward(f, A) for f in (ours, theirs))
    compare(f"one {shape}" + ", with backward" * backward, ours, {"torch": theirs})


def test_options_against_the_plain_case(compare):
    A, B = system(24, 10)
    b, weights = B[:, 0].clone(), torch.rand(24)
    others = {
        "a vector": lambda: lstsq(A, b).solution,
        "a ridge": lambda: lstsq(A, B, ridge=0.1).solution,
        "a ridge and weights": lambda: lstsq(A, B, ridge=0.1, weights=weights).solution,
        ".residuals": lambda: lstsq(A, B).residuals,
    }
    compare("one plain 24x10", lambda: lstsq(A, B).solution, others)


def test_python_calls(compare, record):
    A, B = system(24, 10, needs_gradient=True)
    fit, factors = partial(lstsq, A, B, ridge=0.1, weights=torch.rand(24)), partial(svd, A)
    for name, function in {"lstsq": fit, "svd": factors}.items():
        counts = calls_of(function), calls_of(with_backward(function, A))
        record(f"Python calls of {name}; with backward", "{}; {}".format(*counts))
    compare("lstsq with a ridge and weights", fit, {"svd": factors})


@pytest.mark.parametrize("place", ["cpu", "cuda"])
def test_planning(compare, monkeypatch, place):
    """Every call has a new size. For CUDA, the launches are planned and packed but not made."""
    if place == "cuda":
        from gpu_model import cards
        from gpu_model.device import CountingDevice
        from support import emulator

        from torchsketch.native.cuda import _driver

        emulator.move_arrays_to_device(monkeypatch, fresh=True)
        device = CountingDevice(cards.A100)
        monkeypatch.setattr(_driver, "cuda_device", lambda index: device)
    monkeypatch.setattr(Plan, "run", lambda *_: (0, 0, 0))
    A, B = system(4000, 3)
    clouds = itertools.cycle([(A[:m], B[:m]) for m in range(200, 4000)])
    compare(f"planning for {place}", lambda: lstsq(*next(clouds)), {"kept": partial(lstsq, A, B)})
