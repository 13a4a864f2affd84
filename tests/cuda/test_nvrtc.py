"""The real compiler, which needs no GPU."""

import itertools
import shutil
from pathlib import Path

import pytest

from torchsketch.cli._families import a_source_of_each_kind, backward_pass, every_source, family_of
from torchsketch.linalg import OPERATIONS
from torchsketch.native.cuda import _nvrtc

pytest.importorskip("cuda.bindings")


def pytest_generate_tests(metafunc):
    """The cost model compiles for sm_80. `make test` shares the other architectures out."""
    if "architecture" in metafunc.fixturenames:
        names = ["sm_75", "sm_90", "sm_120"]
        cases = list(zip(a_source_of_each_kind(), itertools.cycle(names)))
        if metafunc.config.getoption("--every-way"):
            cases = list(itertools.product(every_source(), [*names, "sm_80"]))
        metafunc.parametrize(
            ("source", "architecture"), cases, ids=lambda x: getattr(x, "label", x)
        )


@pytest.mark.costly("compilations")
def test_every_kernel_compiles_without_spills(source, architecture):
    used = _nvrtc.compile_afresh(source, architecture).resources()
    assert (used.spills, used.stack) == (0, 0)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("pinv", "float32"), ("tall", "float64"), ("wide", "float32"), ("gradient", "float32")],
)
@pytest.mark.costly("compilations")
def test_the_largest_matrix_per_thread_stays_in_registers(name, dtype):
    operation = OPERATIONS["pinv" if name == "pinv" else "lstsq"]
    operation = backward_pass(operation) if name == "gradient" else operation
    shapes = [(n, m) if name == "wide" else (m, n) for n in range(1, 12) for m in range(n, 17)]
    sources = [x for shape in shapes for x in family_of("", dtype, operation, shape).sources]
    in_threads = [x for x in sources if x.file == "dense_thread.cu"]
    largest = max(
        in_threads, key=lambda x: dict(x.macros)["TS_ROWS"] * dict(x.macros)["TS_WORKSPACE"]
    )
    used = _nvrtc.compile_afresh(largest, "sm_80").resources()
    assert (used.spills, used.stack) == (0, 0)


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """Counts calls of the compiler, with a cache and a one-line kernel of the test's own."""
    (tmp_path / "kernels" / "cuda").mkdir(parents=True)
    (tmp_path / "kernels" / "cuda" / "one.cu").write_text("__global__ void f(int* x) { *x = N; }")
    monkeypatch.setattr(_nvrtc, "kernel_folder", lambda: tmp_path / "kernels")
    monkeypatch.setenv("TORCHSKETCH_CACHE_DIR", str(tmp_path / "cache"))
    calls, compile_afresh = [], _nvrtc.compile_afresh
    monkeypatch.setattr(_nvrtc, "compile_afresh", lambda *a: calls.append(a) or compile_afresh(*a))
    return calls


def entries_in(tmp_path):
    return [x for x in (tmp_path / "cache").iterdir() if x.name != "locks"]


def image(value=1, architecture="sm_80"):
    return _nvrtc.image_for(_nvrtc.Source("one", "one.cu", (("N", value),)), architecture)


def test_the_cache_is_keyed_by_source_options_and_architecture(compilations, tmp_path):
    assert image() == image()
    assert image().startswith(b"\x7fELF")
    assert len(compilations) == 1
    assert len({image(), image(2), image(1, "sm_90")}) == 3
    (tmp_path / "kernels" / "included.h").write_text("// changed")
    _nvrtc.fingerprint.cache_clear()
    image()
    assert len(compilations) == len(entries_in(tmp_path)) == 4


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:-1] + b"?"])
def test_a_damaged_entry_is_replaced(compilations, tmp_path, damage):
    intact = image()
    (entry,) = entries_in(tmp_path)
    entry.write_bytes(damage(entry.read_bytes()))
    assert image() == image() == intact
    assert len(compilations) == 2


def test_a_cache_that_cannot_be_written_is_survived(compilations, tmp_path):
    intact = image()
    (entry,) = entries_in(tmp_path)
    entry.unlink()
    entry.mkdir()
    assert image() == intact
    assert entries_in(tmp_path) == [entry]
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").write_text("not a folder")
    assert image() == intact


@pytest.mark.parametrize(
    ("square", "work"),
    [(0, "double"), (0, "float"), (1, "float")],
    ids=["widened", "gram", "inverse"],
)
@pytest.mark.costly("compilations")
def test_the_arithmetic_of_the_cpu_routes_compiles(square, work):
    options = ("TS_SQUARE", square), ("TS_REAL", "float"), ("TS_WORK", work)
    source = _nvrtc.Source("routes", str(Path(__file__).with_name("block_routes.cu")), options)
    assert _nvrtc.compile_afresh(source, "sm_80").resources().registers > 0
