"""`torch.compile(mode="reduce-overhead")` captures the operators that lack a tag."""

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchsketch import lstsq, pinv

pytestmark = pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="an old torch")


class Capturable(TorchDispatchMode):
    """Notes, for each of our operators that a compiler would see, whether it may be captured."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.namespace == "torchsketch":
            self.seen.append(torch.Tag.cudagraph_unsafe not in function.tags)
        return function(*args, **(kwargs or {}))


def capturable(function, *shape):
    with FakeTensorMode(), Capturable() as mode:
        function(torch.empty(shape, device="cuda"))
    return mode.seen


def fit(A, **options):
    return lstsq(A, torch.empty(*A.shape[:-1], 1, device="cuda"), **options)


def test_only_calls_that_kernels_take_are_captured(emulated):
    assert capturable(pinv, 9, 4, 3) == capturable(pinv, 64, 512, 256) == [True]
    assert capturable(fit, 10**6, 20) == [True]
    assert capturable(pinv, 600, 600) == [False]
    assert capturable(lambda A: pinv(A, check_finite=True), 4, 3) == [False]
    assert capturable(lambda A: fit(A, method="sketch"), 10**6, 20) == [False]


def test_nothing_is_captured_without_kernels(emulated, monkeypatch):
    monkeypatch.setenv("TORCHSKETCH_KERNELS", "off")
    assert capturable(pinv, 9, 4, 3) == [False]


def test_other_operators_that_read_on_the_host_are_tagged():
    operators = torch.ops.torchsketch
    for operator in (operators.call, operators.advance, operators.gaussian):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags
