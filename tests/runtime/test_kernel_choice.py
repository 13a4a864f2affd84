import sys
from pathlib import Path

import numpy as np
import pytest
from support.processes import run_python

from torchsketch import kernel_for, pinv
from torchsketch.native import _cpu

A = np.eye(3, 2)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/cpuinfo")
def test_the_widest_instruction_set_is_the_default(monkeypatch):
    monkeypatch.delenv("TORCHSKETCH_KERNELS", raising=False)
    flags = set(Path("/proc/cpuinfo").read_text().split())
    widest = "avx512" if "avx512dq" in flags else "avx2" if "avx2" in flags else "baseline"
    assert kernel_for(A) == kernel_for(A.T, [1, 2]) == widest


def test_each_choice_can_be_forced(monkeypatch):
    for name in [*_cpu.instruction_sets(), "off"]:
        monkeypatch.setenv("TORCHSKETCH_KERNELS", name)
        assert kernel_for(A) == name.replace("off", "portable")


def test_a_wrong_choice_is_an_error(monkeypatch):
    monkeypatch.setenv("TORCHSKETCH_KERNELS", "fast")
    with pytest.raises(ValueError, match="TORCHSKETCH_KERNELS is 'fast'; set it to one of auto"):
        pinv(A)
    monkeypatch.setenv("TORCHSKETCH_KERNELS", "avx512")
    monkeypatch.setattr(_cpu, "instruction_sets", lambda: {"baseline": {}})
    with pytest.raises(ValueError, match=r"cannot run; set it to one of auto, off, baseline$"):
        kernel_for(A)


def test_without_the_extension_one_warning_says_why():
    program = """
        import sys, warnings
        sys.modules["torchsketch.native._native"] = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            import torchsketch
            print(torchsketch.pinv([[2.0]]), torchsketch.lstsq([[2.0], [0]], [1, 1]).solution)
            print(torchsketch.kernel_for([[2.0]]))
        print(*[f"{w.category.__name__}: {w.message}" for w in caught], sep="\\n")
    """
    values, kernel, warning = run_python(program).splitlines()
    assert (values, kernel) == ("[[0.5]] [0.5]", "portable")
    assert warning.startswith(
        "KernelWarning: torchsketch's CPU kernels could not be loaded (import"
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory in Linux's units")
def test_a_batch_needs_little_more_memory_than_its_input_and_output():
    program = """
        import resource, numpy as np, torchsketch
        def peak(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        torchsketch.pinv(np.ones((999, 6, 4), np.float32))
        before = peak()
        A = np.random.default_rng(0).random((1_000_000, 6, 4), np.float32)
        X = torchsketch.pinv(A)
        print((peak() - before) / (A.nbytes + X.nbytes))
    """
    assert float(run_python(program)) < 1.2


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory in Linux's units")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_tall_system_needs_no_memory_for_its_rows(dtype):
    program = f"""
        import resource, numpy as np, torchsketch
        def peak(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        A = np.random.default_rng(0).random((2_000_000, 10), np.{dtype})
        def solve(rows):
            torchsketch.lstsq(A[:rows, :8], A[:rows, 8], weights=A[:rows, 9], ridge=0.1)
            A[:rows, 1] = A[:rows, 0]
            torchsketch.lstsq(A[:rows, :8], A[:rows, 8])
        solve(20_000)
        before = peak()
        solve(None)
        print(peak() - before)
    """
    assert int(run_python(program)) < 2_000_000
