"""compat.torch and accelerate against torch itself."""

import pickle
import subprocess
import sys
import threading
import types

import pytest
import torch
from torch.linalg import svdvals
from torch.testing import assert_close

from torchsketch import accelerate
from torchsketch.compat import _rebinding
from torchsketch.compat import torch as ours

NAMES = [f"linalg.{x}" for x in ours.__all__] + ["svd", "pinverse"]
BATCH = torch.arange(8192.0).cos().reshape(512, 4, 4) + torch.eye(4)


def unsigned(name, result):
    """What does not depend on the signs of vectors, or on the basis that completes them."""
    if name.endswith("svd") and result[0].numel():
        U, S, V = result
        k, Vh = S.shape[-1], V.mH if name == "svd" else V
        return S, U[..., :k] * S[..., None, :] @ Vh[..., :k, :], U.mH @ U, Vh @ Vh.mH
    if name.endswith("eigh"):
        return result[0], result[1] * result[0][..., None, :] @ result[1].mH
    if name.endswith("qr"):
        return result[0].abs(), result[1].abs()
    return result


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((x, {}) for x in ours.__all__ if x != "svd"),
        ("svd", {"full_matrices": False}),
        ("pinv", {"hermitian": True}),
        ("pinv", {"atol": 1e-9}),
        ("eigh", {"UPLO": "U"}),
        ("matrix_rank", {"rtol": 0.3, "hermitian": True}),
        *(("lstsq", {"driver": x}) for x in ("gels", "gelsd")),
    ],
    ids=str,
)
def test_the_same_values_and_gradients(rng, name, options, dtype):
    is_square = name == "eigh" or "hermitian" in options
    A = torch.randn(3, 4 if is_square else 6, 4, dtype=dtype)
    A = A + A.mH if is_square else A
    sides = [torch.randn(3, 6, dtype=dtype)] if name == "lstsq" else []

    def outcome(library):
        given = A.clone().requires_grad_()
        result = getattr(library, name)(given, *sides, **options)
        values = unsigned(f"linalg.{name}", result)
        first = values[name in ("svd", "eigh")] if isinstance(values, tuple) else values
        if not first.requires_grad:
            return type(result), (values,)
        loss = (first.abs() ** 2 * torch.arange(first.shape[-1])).sum()
        return type(result), (values, torch.autograd.grad(loss, given))

    (kind, found), (same_kind, expected) = outcome(ours), outcome(torch.linalg)
    assert kind is same_kind
    assert_close(found, expected)


@pytest.mark.costly("OpInfo samples")
@pytest.mark.filterwarnings("ignore:torch.qr is deprecated")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_torchs_own_samples(monkeypatch, name, dtype):
    from torch.testing._internal.common_methods_invocations import op_db

    monkeypatch.setattr(_rebinding, "is_faster", lambda function, A: True)
    owner, _, short = f"torch.{name}".rpartition(".")
    library, report = torch.linalg if "." in owner else torch, accelerate()
    for info in (x for x in op_db if x.name == name and "grad_oriented" not in x.variant_test_name):
        for sample in info.sample_inputs("cpu", dtype):
            given = sample.input, *sample.args
            given = [given[0] @ given[1].mT] if info.variant_test_name == "singular" else given
            expected = getattr(library, short)(*given, **sample.kwargs)
            with report:
                found = getattr(library, short)(*given, **sample.kwargs)
            assert type(found) is type(expected)
            tolerance = 1e4 * torch.finfo(dtype).eps
            assert_close(
                unsigned(name, found), unsigned(name, expected), rtol=tolerance, atol=tolerance
            )
    assert report.rerouted


def test_errors_are_torchs():
    with pytest.raises(torch.linalg.LinAlgError), accelerate():
        torch.linalg.svd(BATCH * torch.nan)
    with pytest.raises(RuntimeError, match="square"):
        ours.eigh(torch.ones(2, 3))


def test_every_spelling_is_rerouted_unless_torch_is_faster():
    with accelerate() as report:
        torch.svd(BATCH), BATCH.pinverse(), svdvals(BATCH), torch.linalg.qr(A=BATCH)
        torch.linalg.eigh(torch.eye(3))
    assert set(report.rerouted) == {
        "torch.svd",
        "torch.Tensor.pinverse",
        "torch.linalg.svdvals",
        "torch.linalg.qr",
    }
    assert report.left_to_torch == {"torch.linalg.eigh": 1}


def test_it_nests_and_is_undone_by_an_exception():
    before, outer, inner = (
        (torch.linalg.svd, svdvals, set(vars(torch.Tensor))),
        accelerate(),
        accelerate(),
    )

    @outer
    def work():
        with inner:
            torch.linalg.svd(BATCH)
        torch.linalg.svd(BATCH)
        raise KeyError

    with pytest.raises(KeyError):
        work()
    assert (outer.rerouted.total(), inner.rerouted.total()) == (2, 1)
    assert (torch.linalg.svd, svdvals, set(vars(torch.Tensor))) == before


def test_other_threads_are_left_alone():
    found = []
    with accelerate() as report:
        (thread := threading.Thread(target=lambda: found.append(torch.linalg.qr(BATCH).R))).start()
        thread.join()
    assert not report.rerouted
    assert torch.equal(found[0], torch.linalg.qr(BATCH).R)


def test_around_torch_compile():
    def function(A):
        return torch.linalg.svdvals(A) + A.svd().S + torch.pinverse(A)[..., 0]

    compiled, expected = (
        torch.compile(function, backend="aot_eager", fullgraph=True),
        function(BATCH),
    )
    with accelerate():
        assert_close(compiled(BATCH), expected)
    assert_close(compiled(BATCH), expected)


@pytest.mark.parametrize("name", ["pinv", "svd", "eigh", "qr"])
def test_results_have_torchs_layout(name):
    found, expected = (getattr(x, name)(BATCH) for x in (ours, torch.linalg))
    for x, y in zip(found, expected, strict=True):
        assert x.stride() == y.stride()


def test_the_compiler_may_be_first_used_inside():
    """It then lists torch's functions by name, once and for all."""
    program = """
import torch, torchsketch
A = torch.rand(256, 4, 4) + 4 * torch.eye(4)
def function(A): return torch.svd(A).S + A.svd().S + torch.pinverse(A)[..., 0]
with torchsketch.accelerate():
    inside = torch.compile(function, backend="eager", fullgraph=True)(A)
torch.compiler.reset()
outside = torch.compile(function, backend="eager", fullgraph=True)(A)
torch.testing.assert_close(outside, inside)
assert torch.overrides.resolve_name(torch.svd) == "torch.svd"
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("name", "shape", "trains", "is_taken"),
    [
        ("svd", (128, 3, 3), True, True),
        ("svd", (16, 200, 2), False, False),
        ("svd", (16, 128, 128), False, False),
        ("pinv", (300, 200), False, True),
        ("pinv", (16, 16), False, False),
        ("eigh", (256, 4, 4), False, True),
        ("eigh", (256, 4, 4), True, False),
        ("eigh", (512, 4, 4), True, True),
        ("qr", (512, 4, 4), True, True),
        ("qr", (4096, 4, 6), True, False),
        ("qr", (4096, 4, 6), False, True),
    ],
)
def test_what_is_taken(rng, name, shape, trains, is_taken):
    with accelerate() as report:
        getattr(torch.linalg, name)(torch.randn(shape, requires_grad=trains))
    assert bool(report.rerouted) == is_taken


def test_a_function_that_outlives_the_block_is_saved_as_torchs():
    module = torch.nn.Module()
    with accelerate():
        module.invert, module.method = torch.linalg.pinv, torch.Tensor.svd
    assert_close(module.invert(BATCH), torch.linalg.pinv(BATCH))
    saved = pickle.dumps(module)
    assert b"torchsketch" not in saved
    loaded = pickle.loads(saved)
    assert (loaded.invert, loaded.method) == (torch.linalg.pinv, torch.Tensor.svd)


def test_scripting_inside_is_as_outside():
    def function(A):
        return torch.linalg.svd(A)[1] + torch.svd(A)[1] + A.svd()[1] + svdvals(A)

    with accelerate():
        scripted = torch.jit.script(function)
    assert_close(scripted(BATCH), function(BATCH))


def test_a_function_that_a_class_keeps(monkeypatch):
    module = types.ModuleType("tensor_backend")
    source = "import torch\nclass K:\n svd = staticmethod(torch.linalg.svd)\n qr = torch.linalg.qr"
    exec(source, vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    before = dict(vars(module.K))
    with accelerate() as report:
        module.K.svd(BATCH), module.K().svd(BATCH), module.K().qr(BATCH)
    assert report.rerouted == {"torch.linalg.svd": 2, "torch.linalg.qr": 1}
    assert vars(module.K) == before


def test_our_functions_may_be_patched_into_torch(monkeypatch, rng):
    A = torch.randn(300, 300, dtype=torch.float64)
    sigma = torch.linalg.svdvals(A)
    for name in ours.__all__:
        monkeypatch.setattr(torch.linalg, name, getattr(ours, name))
    assert_close(torch.linalg.svd(A).S, sigma)
    assert_close(torch.linalg.svdvals(A), sigma)
    assert torch.linalg.qr(A[:, :3], "complete").Q.shape == A.shape
