import importlib.util
import os
import sys
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from support import emulator, libraries
from support.sampling import choices, reasons_to_leave_out, seed_of_commit, way

from torchsketch.bench._platforms import Unavailable
from torchsketch.linalg import _plan
from torchsketch.native import _cpu
from torchsketch.native.jobs._selection import INSTRUCTION_SETS

#: How many cases there are, and why each that does not run was left out.
_sample = {}


def pytest_addoption(parser):
    parser.addoption("--extension", help="test the CPU kernels of this build, and nothing else")
    parser.addoption("--every-way", action="store_true", help="repeat every case in every way")
    parser.addoption("--one-in", type=int, default=1, help="run this share of each test's cases")
    parser.addoption("--seed", type=int, default=seed_of_commit(), help="picks the sample of cases")


def pytest_configure(config):
    if path := config.getoption("--extension"):
        name = "torchsketch.native._native"
        spec = importlib.util.spec_from_file_location(name, path)
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])


def _exercises_cpu_kernels(item):
    if choices(item).get("kernels") == "off" or "data" in getattr(item, "fixturenames", ()):
        return False
    return item.get_closest_marker("sanitize") or way(item).endswith(INSTRUCTION_SETS)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--extension"):
        items[:] = filter(_exercises_cpu_kernels, items)
    options = map(config.getoption, ("--seed", "--one-in", "--every-way"))
    reasons = list(zip(items, reasons_to_leave_out(items, *options), strict=True))
    items[:] = [item for item, reason in reasons if not reason]
    _sample.update(cases=len(reasons), left_out={x.nodeid: why for x, why in reasons if why})
    getattr(config, "workeroutput", {}).update(sample=_sample)


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    """With several processes, only they have collected the cases."""
    _sample.update(getattr(node, "workeroutput", {}).get("sample", {}))


def pytest_terminal_summary(terminalreporter, config):
    if not (left_out := _sample.get("left_out")):
        return
    listing = config.rootpath / "build" / "left-out.txt"
    listing.parent.mkdir(exist_ok=True)
    listing.write_text("".join(f"{name}: {reason}\n" for name, reason in left_out.items()))
    seed, write = config.getoption("--seed"), terminalreporter.write_line
    terminalreporter.section(f"left out: {len(left_out)} of {_sample['cases']}, with --seed {seed}")
    for reason, count in Counter(left_out.values()).most_common():
        write(f"{count:6} {reason}")
    write("build/left-out.txt names them, and --every-way runs them.")


def _choose_kernels(monkeypatch, kernels):
    if kernels not in ("auto", "off", *_cpu.instruction_sets()):
        pytest.skip(f"this processor or build lacks {kernels}")
    monkeypatch.setenv("TORCHSKETCH_KERNELS", kernels)


def _emulate(monkeypatch, **options):
    if reason := emulator.obstacle():
        pytest.skip(reason)
    emulator.install(monkeypatch, **options)


def _set_up(monkeypatch, request):
    name, way = request.param.split("-")
    if way == "cuda":
        try:
            return libraries.on_gpu(name)
        except Unavailable as reason:
            pytest.skip(str(reason))
    if name == "strict" and np.lib.NumpyVersion(np.__version__) < "2.0.0":
        pytest.skip("array-api-strict needs NumPy 2 for its devices")
    if way == "emulated":
        # Half of the cases take the general kernels, and which half rotates with the seed.
        turn = zlib.crc32(request.node.nodeid.encode()) // 97 + request.config.getoption("--seed")
        _emulate(monkeypatch, own_kernels=turn % 2 == 0)
    else:
        _choose_kernels(monkeypatch, way)
    return {"numpy": libraries.NUMPY, "torch": libraries.TORCH, "strict": libraries.STRICT}[name]


def _ways(names):
    return [pytest.param(x, marks=[pytest.mark.gpu] * x.endswith("cuda")) for x in names.split()]


@pytest.fixture(
    params=_ways(
        "numpy-baseline numpy-avx2 numpy-avx512 numpy-off numpy-emulated "
        "torch-auto torch-off strict-auto torch-cuda cupy-cuda"
    )
)
def library(request, monkeypatch):
    """Each library with each of its ways to compute."""
    return _set_up(monkeypatch, request)


@pytest.fixture(
    params=_ways("torch-baseline torch-avx2 torch-avx512 torch-off torch-emulated torch-cuda")
)
def tensors(request, monkeypatch):
    """torch with each of its ways to compute."""
    return _set_up(monkeypatch, request)


@pytest.fixture(params=_ways("numpy-baseline numpy-avx2 torch-auto"))
def on_cpu(request, monkeypatch):
    """The CPU kernels of each instruction set, without the portable path's repeats."""
    return _set_up(monkeypatch, request)


@pytest.fixture(params=_ways("torch-baseline torch-avx2 torch-avx512"))
def tensors_on_cpu(request, monkeypatch):
    return _set_up(monkeypatch, request)


@pytest.fixture
def fresh_routes(monkeypatch):
    """For a test that moves a threshold, since plans remember their routes."""
    monkeypatch.setattr(_plan, "_plans", {})


@pytest.fixture(params=_ways("torch-cuda cupy-cuda"))
def gpu(request, monkeypatch):
    return _set_up(monkeypatch, request)


@pytest.fixture
def emulated(monkeypatch):
    """An emulated GPU on which no kernel has been used yet."""
    _emulate(monkeypatch, fresh=True)
    return emulator


@pytest.fixture(params=["auto", "off"])
def kernels(request, monkeypatch):
    """The CPU kernels on, then off."""
    _choose_kernels(monkeypatch, request.param)


@pytest.fixture
def rng():
    torch.manual_seed(0)
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    folder = os.environ.get("TORCHSKETCH_DATA")
    if not folder:
        pytest.skip("TORCHSKETCH_DATA does not name the folder of public data")
    return Path(folder)
