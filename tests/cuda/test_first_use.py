"""The first-use comparison itself, through the public functions, at sizes across every tier."""

import pytest
import torch
from gpu_model import cards
from gpu_model.tally import on_card
from support import emulator
from support.sanitizers import copy_with

import torchsketch as ts
from torchsketch.linalg import _plan, _routes
from torchsketch.linalg.first_use import _comparison
from torchsketch.native.cuda import _nvrtc, _program

pytest.importorskip("cuda.bindings")
pytestmark = pytest.mark.skipif(bool(emulator.obstacle()), reason="it needs the emulator's tools")

MARGIN = 5
COSTLY = pytest.mark.costly("first uses")
FUNCTIONS = {
    "pinv": ts.pinv,
    "lstsq": lambda A: ts.lstsq(A, A[..., :1].detach()).solution,
    "svd": lambda A: ts.svd(A).U,
    "eigh": lambda A: ts.eigh(A).eigenvectors,
    "qr": lambda A: ts.qr(A).Q,
    "polar": ts.nearest_orthogonal,
    "null_vector": ts.null_vector,
}


@pytest.fixture
def with_margin(monkeypatch):
    monkeypatch.setattr(_comparison, "_MOST_EPS", _comparison._MOST_EPS / MARGIN)


def compare_only(monkeypatch):
    """Skips the caller's own launches, which would take as long again."""
    launch = _program.Program.launch

    def while_comparing(*arguments):
        if any(x._is_comparing for x in _program.REGIMES.values()):
            launch(*arguments)

    monkeypatch.setattr(_program.Program, "launch", while_comparing)
    monkeypatch.setattr(_plan.Plan, "_start_backward_kernels", lambda *_: None)


def use(name, m, n, dtype=torch.float32, backward=True):
    """A kernel that is rejected warns, and in these tests a warning is an error."""
    A = torch.eye(m, n, dtype=dtype).repeat(8, 1, 1).requires_grad_(backward)
    result = FUNCTIONS[name](A)
    if backward:
        torch.autograd.grad(result, A, torch.ones_like(result))
    return [x.is_verified for x in _program.REGIMES.values()]


def sized(name, m, n, *rest):
    return pytest.param(name, m, n, *rest, marks=[COSTLY] * (n > 40))


@pytest.mark.parametrize(
    ("name", "m", "n", "dtype"),
    [
        *(sized(name, n, n, torch.float32) for name in FUNCTIONS for n in (3, 8, 20, 64)),
        *(sized("pinv", n, n, torch.float32) for n in (48, 80, 100, 128)),
        *(sized("lstsq", *x, torch.float64) for x in [(4, 2), (5, 30), (5000, 6), (128, 128)]),
    ],
    ids=str,
)
def test_right_kernels_pass_with_a_margin(emulated, with_margin, monkeypatch, name, m, n, dtype):
    compare_only(monkeypatch)
    verified = use(name, m, n, dtype)
    assert len(verified) >= 2
    assert all(verified)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_general_kernels_pass_with_a_margin(emulated, with_margin, monkeypatch, name):
    monkeypatch.setattr(_routes, "_LEAST_OWN_WORK", 2**62)
    compare_only(monkeypatch)
    assert use(name, 3, 3) == [True, True]


@COSTLY
@pytest.mark.parametrize("name", ["pinv", "lstsq"])
def test_the_same_where_the_reference_deflates(emulated, with_margin, monkeypatch, name):
    compare_only(monkeypatch)
    assert use(name, 240, 224, backward=False) == [True]


@COSTLY
@pytest.mark.parametrize("n", [48, 80])
def test_the_same_with_the_rounding_of_nvrtc(with_margin, monkeypatch, n):
    compare_only(monkeypatch)
    with on_card(cards.A100, compares=True):
        assert use("pinv", n, n) == [True, True]


@pytest.mark.parametrize(
    ("name", "n", "file", "right", "wrong"),
    [
        ("pinv", 2, "dense/factorization.h", "sigma > level ? sigma /", "sigma > level ? level /"),
        ("eigh", 7, "factors/cholesky.h", "Entry{root}, entry", "Entry{root * 1.01f}, entry"),
        ("eigh", 20, "factors/decomposition.h", "-= lanes ? corrections[k]", "-= lanes ? 4e3f"),
        ("svd", 20, "factors/gradients.h", "unit_ * RealOf<T>(0.5)", "unit_ * RealOf<T>(0.51)"),
    ],
)
@pytest.mark.costly("planted errors")
def test_a_planted_error_is_rejected(emulated, monkeypatch, tmp_path, name, n, file, right, wrong):
    text = (_nvrtc.kernel_folder() / file).read_text()
    assert text.count(right) == 1
    folder = copy_with(tmp_path, file, text.replace(right, wrong))
    monkeypatch.setattr(_nvrtc, "kernel_folder", lambda: folder)
    with pytest.warns(ts.KernelWarning, match="differs from the portable path"):
        verified = use(name, n, n, backward="gradients" in file)
    assert not verified[-1]
