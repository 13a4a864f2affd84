import subprocess
import sys
from pathlib import Path

import pytest
from support import libraries

from torchsketch.backends import _numpy
from torchsketch.bench._platforms import Platform, Unavailable
from torchsketch.cli import _doctor, main
from torchsketch.cli._families import a_source_of_each_kind, every_source, families
from torchsketch.native.cuda import _nvrtc

BIN = Path(sys.executable).parent


def test_the_installed_command_lists_and_checks():
    result = subprocess.run([BIN / "torchsketch", "doctor"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    for expected in (
        "numpy ",
        "torch ",
        "baseline   agrees with the portable path",
        "CUDA kernels",
    ):
        assert expected in result.stdout


@pytest.fixture
def numpy_as_cupy(emulated, monkeypatch):
    def platform_named(name, index):
        if (name, index) != ("cupy", 0):
            raise Unavailable("this is a test")
        return Platform(name, None, libraries.NUMPY.array)

    monkeypatch.setattr(_doctor, "platform_named", platform_named)
    monkeypatch.setattr(_doctor, "_examine_cpu", lambda say: True)


def test_kernels_are_compared_on_each_device(numpy_as_cupy, monkeypatch, capsys, pytestconfig):
    in_double = [x for x in families() if x.dtype in ("float64", "complex128")]
    in_double = in_double if pytestconfig.getoption("--every-way") else in_double[::4]
    monkeypatch.setattr(_doctor, "families", lambda: in_double)  # The sanitizers run the others.
    assert main(["doctor"]) == 0
    output = capsys.readouterr().out
    assert "cuda:1 Emulated GPU, sm_75" in output
    assert output.count(": agrees") == len(in_double)


def test_a_kernel_that_disagrees_fails_the_doctor(numpy_as_cupy, monkeypatch, capsys):
    monkeypatch.setattr(_doctor, "families", lambda: families()[:1])
    monkeypatch.setattr(_numpy.NumpyBackend, "to_host", lambda self, x: x * 1.01)
    assert main(["doctor"]) == 1
    assert "on a known batch, its output 0 differs" in capsys.readouterr().out


def test_compile_prints_resources_and_fails_on_a_bad_architecture(monkeypatch, capsys):
    pytest.importorskip("cuda.bindings")
    files = {path.name for path in (_nvrtc.kernel_folder() / "cuda").glob("*.cu")}
    assert {x.file for x in a_source_of_each_kind()} == {x.file for x in every_source()} == files
    monkeypatch.setattr(_doctor, "a_source_of_each_kind", lambda: families()[0].sources)
    assert main(["doctor", "--compile", "sm_80"]) == 0
    header, row, _ = capsys.readouterr().out.splitlines()
    assert header.split()[-4:] == ["registers", "shared", "stack", "spills"]
    assert 16 < int(row.split()[-4]) <= 255
    assert main(["doctor", "--compile", "sm_1"]) == 1
    assert "FAILED NVRTC cannot compile" in capsys.readouterr().out


def test_a_spill_is_reported_and_no_failure(monkeypatch, capsys):
    log = "8 bytes stack frame, 4 bytes spill stores, 4 bytes spill loads\nUsed 255 registers"
    monkeypatch.setattr(_doctor, "compile_afresh", lambda *_: _nvrtc.Binary(b"", log))
    assert main(["doctor", "--compile", "sm_80"]) == 0
    assert "it spills" in capsys.readouterr().out
