"""Subclasses, dispatch modes, and a torch that has renamed its private functions."""

import re
from pathlib import Path

import pytest
import torch
from support.processes import run_python
from torch.testing import assert_close
from torch.testing._internal.two_tensor import TwoTensor
from torch.utils.flop_counter import FlopCounterMode

import torchsketch
from torchsketch import lstsq, pinv


class Tagged(torch.Tensor):
    pass


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("setting", ["subclass", "parameter", "mode"])
def test_lstsq_and_its_gradient(rng, setting, sparse):
    A, b = torch.randn(300, 4).double(), torch.randn(300).double().requires_grad_()
    expected = torch.linalg.pinv(A) @ b
    given = {"subclass": b.as_subclass(Tagged), "parameter": torch.nn.Parameter(b), "mode": b}[
        setting
    ]
    with FlopCounterMode(display=False) if setting == "mode" else torch.enable_grad():
        found = lstsq(A.to_sparse() if sparse else A, given).solution
        (gradient,) = torch.autograd.grad(found.sum(), given)
    assert_close(found.tolist(), expected.tolist())
    assert_close(gradient.tolist(), torch.linalg.pinv(A).sum(0).tolist())


def test_a_subclass_that_wraps_other_tensors(rng):
    first, second = torch.randn(5, 3), torch.randn(5, 3)
    X = pinv(TwoTensor(first, second))
    assert_close((X.a, X.b), (pinv(first), pinv(second)))


def test_private_names_stand_in_one_file():
    """Our own private attributes are reached through `self`, or are those of our own classes."""
    private = re.compile(
        r"\b(torch|forward_ad|dist)(\.\w+)*\._(?!_)|\._(is_view|sequence_nr|is_zerotensor|apply)\b"
    )
    users = {
        path.name
        for path in Path(torchsketch.__file__).parent.rglob("*.py")
        for line in path.read_text().splitlines()
        if private.search(line.replace("torchsketch.backends.torch", ""))
        and "self._apply" not in line
    }
    assert users == {"_internals.py"}


def test_renamed_internals_cost_only_speed():
    """Each lookup fails while torchsketch is imported. torch itself keeps its names."""
    program = """
        import torch
        names = [
            (torch._C, "_are_functorch_transforms_active"), (torch._C, "_len_torch_dispatch_stack"),
            (torch._C, "_is_tracing"), (torch._C, "_get_dispatch_mode"), (torch, "_add_batch_dim"),
            (torch._C, "_AutoDispatchBelowAutograd"), (torch._C, "_current_autograd_node"),
            (torch._C._functorch, "is_functorch_wrapped_tensor"),
            (torch._C._functorch, "is_legacy_batchedtensor"),
        ]
        saved = [getattr(owner, name) for owner, name in names]
        for owner, name in names:
            delattr(owner, name)
        import torchsketch
        for (owner, name), value in zip(names, saved):
            setattr(owner, name, value)
        A = torch.tensor([[2.0]], requires_grad=True)
        torchsketch.pinv(A).backward()
        second = torch.func.hessian(lambda A: torchsketch.lstsq(A, torch.ones(1)).solution[0])(A)
        print(torchsketch.pinv(A).item(), A.grad.item(), second.item())
    """
    assert run_python(program) == "0.5 -0.25 0.25"
