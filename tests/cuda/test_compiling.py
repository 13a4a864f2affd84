"""Kernels are compiled seldom, once, side by side and visibly."""

import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from gpu_model import first_use
from support import emulator

from torchsketch import lstsq, pinv
from torchsketch.cli import _doctor, main
from torchsketch.native.cuda import _cache, _driver, _nvrtc, _program, general_sources

pytest.importorskip("cuda.bindings")


@pytest.fixture
def compiled(monkeypatch, tmp_path):
    """The sources that a stand-in for NVRTC has been given, with an empty cache."""
    sources = []

    def compile_afresh(source, architecture):
        sources.append(source)
        time.sleep(0.01)
        return _nvrtc.Binary(repr(source).encode(), "")

    monkeypatch.setenv("TORCHSKETCH_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(_nvrtc, "compile_afresh", compile_afresh)
    return sources


def counts_of(scenario):
    with pytest.MonkeyPatch.context() as patch:
        return first_use.counted(scenario, patch, _nvrtc.compile_afresh, lambda *_: None)[0]


@pytest.mark.parametrize("scenario", first_use.SCENARIOS)
def test_few_general_kernels_and_nothing_again(compiled, scenario):
    first, second = counts_of(scenario), counts_of(scenario)
    assert 0 < first["compiles"] <= first_use.MOST_COMPILES
    assert (first["checks"] > 0, dict(second)) == (True, {})
    assert set(compiled) <= set(general_sources())


def test_a_warm_cache_serves_from_inside_a_wheel(compiled, monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("TORCHSKETCH_CACHE_DIR", str(tmp_path / "compiled"))
    assert main(["doctor", "--warm", "sm_80"]) == 0
    assert f"{len(set(compiled))} kernels for sm_80" in capsys.readouterr().out
    monkeypatch.setenv("TORCHSKETCH_CACHE_DIR", str(tmp_path / "empty"))
    monkeypatch.setattr(_cache, "kernel_folder", lambda: tmp_path)
    assert counts_of(next(iter(first_use.SCENARIOS)))["compiles"] == 0


def test_warming_without_a_gpu_asks_for_an_architecture(monkeypatch, capsys):
    monkeypatch.setattr(_doctor, "device_count", lambda: 0)
    assert main(["doctor", "--warm"]) == 1
    assert "--warm sm_80" in capsys.readouterr().out


def test_those_who_need_one_kernel_compile_it_once(compiled):
    """Threads take the same lock on a file as processes do."""
    with ThreadPoolExecutor(6) as pool:
        images = set(pool.map(_nvrtc.image_for, general_sources()[:1] * 6, ["sm_80"] * 6))
    assert (len(images), len(compiled)) == (1, 1)


def test_the_backward_kernel_compiles_beside_the_forward_one(emulated, monkeypatch):
    both, image_for = threading.Barrier(2, timeout=60), _nvrtc.image_for

    def meeting(source, architecture):
        if "any rank" in source.label:
            both.wait()
        return image_for(source, architecture)

    with ThreadPoolExecutor(4) as pool:
        monkeypatch.setattr(_nvrtc, "compilers", lambda: pool)
        monkeypatch.setattr(_nvrtc, "image_for", meeting)
        x = lstsq(torch.eye(12, requires_grad=True), torch.ones(12)).solution
    assert (x.tolist(), both.broken) == ([1] * 12, False)


def test_a_long_wait_is_explained_in_one_line(emulated, monkeypatch, capsys):
    image_for = _nvrtc.image_for
    monkeypatch.setattr(_program, "_PATIENCE_SECONDS", 0.05)
    monkeypatch.setattr(_nvrtc, "image_for", lambda *x: time.sleep(0.5) or image_for(*x))
    for _ in range(2):
        pinv(np.eye(9))
    (line,) = capsys.readouterr().err.splitlines()
    assert all(x in line for x in ("compiling", "Emulated GPU", "happens once"))


@pytest.mark.parametrize("change", [None, "name", "driver_version", "cache"])
def test_a_verdict_holds_for_one_card_and_driver(emulated, monkeypatch, change):
    pinv(np.eye(2))
    folder = _cache.cache_folder()
    emulator.install(monkeypatch, fresh=True)
    monkeypatch.setenv("TORCHSKETCH_CACHE_DIR", str(folder))
    if change == "cache":
        shutil.rmtree(folder)
    elif change:
        monkeypatch.setattr(_driver.cuda_device(0), change, "another")
    before = emulated.variable("launches").value
    pinv(np.eye(2))
    assert emulated.variable("launches").value - before == (2 if change else 1)


def test_a_card_that_nvrtc_does_not_know_gets_ptx():
    source, target = _nvrtc.source_of("real_form", 4), _nvrtc.target_for("sm_999")
    assert (_nvrtc.target_for("sm_80"), _nvrtc.target_for("sm_81")) == ("sm_80", "compute_80")
    image = _nvrtc.compile_afresh(source, "sm_999").image
    assert f".target {target.replace('compute', 'sm')}".encode() in image
    assert image.endswith(b"\0")
