"""The real launcher and first-use guard, on the emulated driver."""

import functools
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.matrices import (
    gaussian,
    of_rank,
    tolerance,
    truncated_pinv,
    with_spectrum,
    worst_error,
)
from support.processes import run_python

from torchsketch import KernelWarning, kernel_for, lstsq, pinv
from torchsketch.backends import _numpy
from torchsketch.linalg import KnownCase
from torchsketch.native.cuda import _driver, _nvrtc, _program


def launches_of(emulator, function, *arguments):
    before = emulator.variable("launches").value
    function(*arguments)
    return emulator.variable("launches").value - before


@pytest.mark.parametrize(
    ("shape", "tier", "count"), [((200, 3, 2), "thread", 1), ((3, 2000, 5), "block", 2)]
)
def test_the_launches_follow_one_comparison(emulated, rng, shape, tier, count):
    A, b = gaussian(rng, shape), gaussian(rng, shape[:2])
    assert tier in kernel_for(A)
    assert [launches_of(emulated, pinv, A) for _ in range(3)] == [2 * count, count, count]
    assert [launches_of(emulated, lstsq, A, b) for _ in range(2)] == [2 * count, count]
    assert emulated.variable("last_stream").value == emulated.STREAM


def test_each_regime_has_its_own_comparison(emulated):
    """Part of a warp; several warps; streaming; over 48 kB; and in global memory."""
    for shape in [(12, 6), (40, 20), (600, 6), (60, 52), (80, 80)]:
        first, second = (launches_of(emulated, pinv, np.eye(*shape, dtype="f4")) for _ in range(2))
        assert first == 2 * second > 0


def test_the_device_of_the_array_is_used_and_the_context_restored(emulated, monkeypatch):
    for index, launches in [(1, 2), (0, 1)]:  # The two are alike, so one comparison serves both.
        monkeypatch.setattr(_numpy.NumpyBackend, "cuda_index", lambda self, x, i=index: i)
        assert launches_of(emulated, pinv, np.eye(2)) == launches
        assert emulated.variable("last_device").value == index
        assert not int(_driver._call("cuCtxGetCurrent"))


def test_threads_share_one_comparison(emulated):
    with ThreadPoolExecutor(4) as pool:
        assert launches_of(emulated, lambda: list(pool.map(pinv, [np.eye(9)] * 8))) == 18


def test_a_capture_postpones_the_comparison(emulated):
    emulated.variable("capturing_stream").value = emulated.STREAM
    try:
        assert launches_of(emulated, pinv, np.eye(2)) == 1
    finally:
        emulated.variable("capturing_stream").value = -1
    assert [launches_of(emulated, pinv, np.eye(2)) for _ in range(2)] == [2, 1]


@pytest.mark.parametrize("shape", [(300, 2, 2), (40, 9, 6)])
def test_a_batch_may_exceed_the_grid(emulated, monkeypatch, rng, shape):
    emulated.loop_in_one_block(monkeypatch)
    A = of_rank(rng, shape[:1], *shape[1:], 2)
    assert_allclose(pinv(A), np.linalg.pinv(A, 1e-9), atol=1e-12)
    assert emulated.variable("last_blocks").value == 1


@pytest.mark.parametrize("size", [2, 9])
def test_offsets_beyond_32_bits(emulated, tmp_path, size):
    gap = 2**31 + 5
    memory = np.memmap(tmp_path / "sparse", np.float32, "w+", shape=gap + size * size)
    A = np.lib.stride_tricks.as_strided(memory, (2, size, size), (4 * gap, 4 * size, 4))
    A[:] = np.eye(size) * [[[2]], [[4]]]
    assert_allclose(pinv(A), np.eye(size) * [[[0.5]], [[0.25]]], atol=1e-6)


def test_shapes_fixed_at_compile_time(emulated, monkeypatch, rng):
    monkeypatch.setattr(
        _nvrtc, "image_for", functools.partial(emulated.host_image, fixed_shapes=True)
    )
    A = of_rank(rng, (70,), 3, 4, 2, np.float32)
    assert "pinv of 4x3" in kernel_for(A)
    assert_allclose(pinv(A), np.linalg.pinv(A.astype(float), 1e-4), atol=1e-4)


def test_the_largest_shared_size_has_a_gradient_in_global_memory(emulated, rng):
    A = torch.tensor(of_rank(rng, (8,), 64, 64, 64, np.float32), requires_grad=True)
    G = torch.randn(8, 64, 64)
    assert "block" in kernel_for(A)
    (found,) = torch.autograd.grad(pinv(A), A, G)
    assert emulated.variable("last_blocks").value == 6
    (expected,) = torch.autograd.grad(torch.linalg.inv(A.double()), A, G.double())
    torch.testing.assert_close(found, expected, rtol=0, atol=2e-3)


def test_few_large_matrices_go_to_the_library_and_many_do_not(emulated):
    for shape in [(200, 200), (10**6, 20)]:
        A = np.broadcast_to(np.float32(1), (8, *shape))
        assert (kernel_for(A[0]), kernel_for(A)[:4]) == ("portable", "cuda")
    assert launches_of(emulated, pinv, np.eye(200)) == 0


def test_a_cutoff_never_parts_the_twin_values_of_a_complex_matrix(emulated, rng):
    A = with_spectrum(rng, (40,), 6, 4, [1, 1, 0.5, 0.1], np.complex64)
    X, rank = pinv(A, rtol=0.5, return_rank=True)
    assert set(rank.tolist()) == {2, 3}
    assert worst_error(X, truncated_pinv(A, rank)) < tolerance(np.complex64, 2)


def assert_warns_once_and_stays_right(message):
    with pytest.warns(KernelWarning, match=message) as caught:
        results = [pinv(2 * np.eye(size)) for size in (9, 9)]
    assert len(caught) == 1
    for X in results:
        assert_allclose(X, np.eye(len(X)) / 2)
    assert kernel_for(np.eye(9)) == "portable"


def test_a_wrong_kernel_is_not_used(emulated, monkeypatch, tmp_path):
    folder = shutil.copytree(_nvrtc.kernel_folder(), tmp_path / "kernels")
    path = folder / "dense" / "factorization.h"
    path.write_text(path.read_text().replace("sigma > level ? sigma /", "sigma > level ? level /"))
    monkeypatch.setattr(_nvrtc, "kernel_folder", lambda: folder)
    assert_warns_once_and_stays_right("dense block.*differs from the portable path")


def test_a_compile_failure_is_survived(emulated, monkeypatch):
    monkeypatch.setattr(
        _nvrtc, "image_for", lambda source, _: _nvrtc.compile_afresh(source, "sm_1")
    )
    assert_warns_once_and_stays_right("NVRTC cannot compile dense_block.cu for sm_1")


def test_a_launch_failure_is_survived(emulated, monkeypatch):
    launch = _program.Program.launch
    monkeypatch.setattr(
        _program.Program,
        "launch",
        lambda self, entry, shape, *rest: launch(self, entry, shape._replace(threads=2048), *rest),
    )
    assert_warns_once_and_stays_right("cuLaunchKernel failed with CUDA_ERROR_INVALID_VALUE")


def test_switched_off_nothing_is_launched(emulated, monkeypatch):
    monkeypatch.setenv("TORCHSKETCH_KERNELS", "off")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert launches_of(emulated, pinv, np.eye(2)) == 0


@pytest.mark.parametrize(
    ("sabotage", "cause"),
    [("sys.modules['cuda'] = None", "[cuda12] or [cuda13]"), ("pass", "driver")],
)
def test_without_bindings_or_a_driver_one_warning_says_why(emulated, sabotage, cause):
    program = f"""
        import sys, warnings, torchsketch
        from torchsketch.backends._numpy import NumpyBackend
        {sabotage}
        NumpyBackend.place, NumpyBackend.cuda_index = lambda *_: "cuda", lambda *_: 0
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            print(torchsketch.pinv([[2.0]]), torchsketch.pinv([[2.0, 2]]).T, len(caught))
        print(caught[0].message)
    """
    values, message = run_python(program).split("\n", 1)
    assert values == "[[0.5]] [[0.25 0.25]] 1"
    assert cause in message


def test_an_exception_in_the_comparison_is_not_the_callers(emulated, monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("in the reference")

    with monkeypatch.context() as patch:
        patch.setattr(KnownCase, "operands", fail)
        assert_warns_once_and_stays_right("its comparison raised LinAlgError")
    assert launches_of(emulated, pinv, np.eye(12, 6)) > 0
