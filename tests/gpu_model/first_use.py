"""What a user compiles and checks in a first process, and again in a second.

The planner, NVRTC and the cache are real. The device launches nothing, so a comparison does all
its work on the host and is then taken to have passed. Run this to write build/gpu-first-use.json.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter

import pytest
import torch
from support import emulator

import torchsketch as ts
from gpu_model import cards
from gpu_model.device import CountingDevice
from torchsketch.linalg import _plan
from torchsketch.native import Mismatch
from torchsketch.native.cuda import _driver, _nvrtc

MOST_COMPILES = 8


def _train(function, *shapes):
    """One forward and backward pass, with the gradient in the first argument."""
    A, *others = map(torch.randn, shapes)
    result = function(A.requires_grad_(), *others)
    result = result[0] if isinstance(result, tuple) else result
    torch.autograd.grad(result, A, torch.ones_like(result))


def _readme():
    _train(ts.lstsq, (4096, 24, 10), (4096, 24))


def _few_shot():
    for rows in range(5, 51):
        _train(lambda A, B: ts.lstsq(A, B, ridge=0.1), (16, rows, 512), (16, rows, 5))


def _right_hand_sides():
    for nrhs in range(1, 101):
        _train(ts.lstsq, (256, 24, 10), (256, 24, nrhs))


def _rows():
    for rows in [*range(3, 100), *range(100, 5001, 49)]:
        _train(ts.lstsq, (8, rows, 6), (8, rows))


def _square_inverses():
    for n in range(10, 41):
        _train(ts.pinv, (1000, n, n))


def _decompositions():
    for function in (ts.svd, ts.svdvals, ts.eigh, ts.qr, ts.nearest_orthogonal, ts.null_vector):
        for n in (3, 4, 9, 16, 30):
            _train(function, (1000, n, n))


SCENARIOS = {
    "the README's lstsq, with its backward pass": _readme,
    "few-shot episodes of 5 to 50 rows by 512": _few_shot,
    "B with 1 to 100 columns": _right_hand_sides,
    "rows from 3 to 5,000": _rows,
    "pinv of n x n from 10 to 40": _square_inverses,
    "the decompositions, from 3x3 to 30x30": _decompositions,
}


class IdleDevice(CountingDevice):
    def load(self, image, entries):
        return dict.fromkeys(entries)

    def launch(self, *_):
        pass


def counted(scenario, patch, compile_afresh=_nvrtc.compile_afresh, compare=_plan.Plan._compare):
    """Runs a scenario on CPU tensors that pass for an A100's. Returns its counts and seconds."""
    events, device = [], IdleDevice(cards.A100)

    def compiling(*arguments):
        events.append("compiles")
        return compile_afresh(*arguments)

    def comparing(*arguments):
        events.append("checks")
        with contextlib.suppress(Mismatch):
            compare(*arguments)

    folder = os.environ["TORCHSKETCH_CACHE_DIR"]
    emulator.move_arrays_to_device(patch, fresh=True)
    patch.setenv("TORCHSKETCH_CACHE_DIR", folder)
    patch.setattr(_driver, "cuda_device", lambda index: device)
    patch.setattr(_nvrtc, "compile_afresh", compiling)
    patch.setattr(_plan.Plan, "_compare", comparing)
    start = time.perf_counter()
    SCENARIOS[scenario]()
    return Counter(events), time.perf_counter() - start


def _in_a_process(scenario, folder):
    command = [sys.executable, "-m", "gpu_model.first_use", scenario]
    environment = os.environ | {"TORCHSKETCH_CACHE_DIR": folder}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    counts, seconds = json.loads(done.stdout)
    return Counter(counts), seconds


def main():
    print(f"NVRTC {_nvrtc.nvrtc_version()} for sm_80, on {os.cpu_count()} cores")
    records = []
    for scenario in SCENARIOS:
        with tempfile.TemporaryDirectory() as folder:
            (first, seconds), (second, _) = (_in_a_process(scenario, folder) for _ in range(2))
        record = {"scenario": scenario, "compiles": first["compiles"], "seconds": round(seconds, 1)}
        records.append(
            record | {"compiles_again": second["compiles"], "checks_again": second["checks"]}
        )
        print(records[-1], flush=True)
    emulator.BUILD.parent.mkdir(exist_ok=True)
    (emulator.BUILD.parent / "gpu-first-use.json").write_text(json.dumps(records, indent=1) + "\n")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(counted(sys.argv[1], pytest.MonkeyPatch())))
    else:
        main()
