import importlib.util
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import libraries

from torchsketch.backends import _cpu
from torchsketch.backends._selection import INSTRUCTION_SETS


def pytest_addoption(parser):
    parser.addoption("--extension", help="test the CPU kernels of this build, and nothing else")


def pytest_configure(config):
    if path := config.getoption("--extension"):
        name = "torchsketch.backends._native"
        sys.modules[name] = importlib.util.module_from_spec(
            importlib.util.spec_from_file_location(name, path)
        )


def _exercises_cpu_kernels(item):
    choices = getattr(getattr(item, "callspec", None), "params", {})
    chosen = choices.get("library", "") + choices.get("tensors", "")
    return item.get_closest_marker("sanitize") or chosen.endswith(INSTRUCTION_SETS)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--extension"):
        items[:] = filter(_exercises_cpu_kernels, items)


def _choose_kernels(monkeypatch, kernels):
    if kernels not in ("auto", "off", *_cpu.instruction_sets()):
        pytest.skip(f"this processor lacks {kernels}")
    monkeypatch.setenv("TORCHSKETCH_KERNELS", kernels)


@pytest.fixture(
    params=[
        "numpy-baseline",
        "numpy-avx2",
        "numpy-avx512",
        "numpy-off",
        "torch-auto",
        "torch-off",
        "strict-auto",
    ]
)
def library(request, monkeypatch):
    """Each library with each of its ways to compute."""
    name, kernels = request.param.split("-")
    _choose_kernels(monkeypatch, kernels)
    return {"numpy": libraries.NUMPY, "torch": libraries.TORCH, "strict": libraries.STRICT}[name]


@pytest.fixture(params=["cpu-baseline", "cpu-avx2", "cpu-avx512", "cpu-off"])
def tensors(request, monkeypatch):
    """torch with each of its ways to compute."""
    device, kernels = request.param.split("-")
    _choose_kernels(monkeypatch, kernels)
    return libraries.torch_on(device)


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
