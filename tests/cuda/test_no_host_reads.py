"""At kernel sizes, the torch path reads no value on the host and mixes no devices."""

import pytest
import torch
from support.derivatives import CUT, SMOOTH, as_scalar, problem
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchsketch import pinv
from torchsketch.backends.torch import _autograd, _backend

pytestmark = [
    pytest.mark.parametrize("name", SMOOTH + CUT),
    pytest.mark.parametrize(("m", "n"), [(4, 3), (3, 9)]),
]


def forward_and_backward(function, arguments):
    value = as_scalar(function)(*arguments) + pinv(arguments[0][..., :2, :2], hermitian=True).sum()
    return value, *torch.autograd.grad(value, arguments)


class RefuseSynchronization(TorchDispatchMode):
    """Refuses the operators that wait for a CUDA device, or that copy from the host."""

    NAMES = ("_local_scalar_dense", "nonzero", "masked_select", "unique", "equal", "is_nonzero")

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        assert name not in self.NAMES
        assert "linalg" not in name
        assert name not in ("geqrf", "index", "index_put", "index_put_")
        return function(*args, **(kwargs or {}))


def test_no_operator_synchronizes(emulated, monkeypatch, rng, name, m, n):
    function, arguments = problem(name, rng, m, n)
    monkeypatch.setattr(_backend.TorchBackend, "is_readable", lambda self, x: False)
    expected = forward_and_backward(function, arguments)
    # A dispatch mode would otherwise see only our custom operators, and not what is inside them.
    monkeypatch.setattr(_autograd, "is_eager", lambda tensors: True)
    monkeypatch.setattr(_backend.TorchBackend, "to_host", None)
    monkeypatch.setattr(_backend.TorchBackend, "from_host", None)
    with RefuseSynchronization():
        found = forward_and_backward(function, arguments)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("fake", [False, True])
def test_on_the_meta_device(rng, name, m, n, fake):
    """Meta tensors have no values to read or copy, and fake ones refuse to meet CPU tensors."""
    function, arguments = problem(name, rng, m, n)
    with FakeTensorMode() if fake else torch.enable_grad():
        empty = [
            torch.empty(x.shape, dtype=x.dtype, device="meta").requires_grad_() for x in arguments
        ]
        _, *gradients = forward_and_backward(function, empty)
        gradients += torch.autograd.grad(as_scalar(function)(*empty), empty, create_graph=True)
    for gradient, x in zip(gradients, empty * 2, strict=True):
        assert (gradient.shape, gradient.dtype, gradient.device) == (x.shape, x.dtype, x.device)
