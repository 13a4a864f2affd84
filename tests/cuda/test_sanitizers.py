"""The kernels have no race and no overrun, and the emulator would notice if they had."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from torchsketch.backends.native.cuda import _nvrtc
from torchsketch.cli._families import families

HERE = Path(__file__).parent
REPORTS = {"thread": "ThreadSanitizer: data race", "address": "AddressSanitizer: use-after-poison"}


def run(sanitizer, folder, pattern):
    command = ["g++", f"-print-file-name=lib{sanitizer[0]}san.so"]
    runtime = subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    environment = {
        "LD_PRELOAD": f"{runtime} libstdc++.so.6",
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(HERE.parent),
    }
    # Older sanitizer runtimes cannot cope with the address randomization of newer kernels.
    python = ["setarch", "-R", "env", *(f"{k}={v}" for k, v in environment.items()), sys.executable]
    command = [*python, HERE / "sanitized.py", sanitizer, folder, pattern]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ, timeout=900)


@pytest.mark.parametrize("sanitizer", REPORTS)
@pytest.mark.parametrize("file", sorted({family.source.file for family in families()}))
def test_the_kernels_are_clean(emulated, sanitizer, file):
    labels = [f.source.label for f in families() if f.source.file == file and f.dtype == "float32"]
    result = run(sanitizer, _nvrtc.kernel_folder(), "|".join(labels))
    assert result.returncode == 0, result.stderr[-6000:]
    assert int(result.stdout.split()[0]) >= len(labels)


@pytest.mark.parametrize(
    ("sanitizer", "file", "right", "wrong"),
    [
        ("thread", "cuda/block_team.h", "    __syncwarp(group_mask);\n", ""),
        ("thread", "dense/pivoted_qr.h", "= J(k, k);\n      team.wait();", "= J(k, k);"),
        ("address", "cuda/dense_block.cu", "team.kMostWarps;", "team.kMostWarps + 4;"),
    ],
)
def test_a_planted_fault_is_caught(emulated, tmp_path, sanitizer, file, right, wrong):
    folder = shutil.copytree(_nvrtc.kernel_folder(), tmp_path / "kernels")
    text = (folder / file).read_text()
    assert text.count(right) == 1
    (folder / file).write_text(text.replace(right, wrong))
    result = run(sanitizer, folder, "pinv float32, block")
    assert result.returncode != 0
    assert REPORTS[sanitizer] in result.stderr
