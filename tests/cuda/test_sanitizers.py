"""The kernels have no race and no overrun, and the emulator would notice if they had."""

import pytest
from support.sanitizers import FAMILIES, REPORTS, copy_with, run

from torchsketch.backends.native.cuda import _nvrtc


@pytest.mark.parametrize("sanitizer", REPORTS)
@pytest.mark.parametrize("start", ["pinv", "tall", "wide", "gradient", "sketch", "graph"])
def test_the_kernels_are_clean(emulated, sanitizer, start):
    labels = [x.label for x in FAMILIES if x.label.startswith(start)]
    result = run(sanitizer, labels)
    assert result.returncode == 0, result.stderr[-6000:]
    assert int(result.stdout.split()[0]) >= len(labels) > 0


@pytest.mark.parametrize(
    ("sanitizer", "label", "file", "right", "wrong"),
    [
        ("thread", "part of a warp", "cuda/block_team.h", "__syncwarp(group_mask);", "{}"),
        (
            "thread",
            "a thread",
            "cuda/dense_thread.cu",
            "kSlots>();\n    __syncthreads();",
            "kSlots>();",
        ),
        ("address", "part of a warp", "cuda/dense_block.cu", "team.kMostWarps +", "64 +"),
    ],
)
def test_a_planted_fault_is_caught(emulated, tmp_path, sanitizer, label, file, right, wrong):
    text = (_nvrtc.kernel_folder() / file).read_text()
    assert text.count(right) == 1
    folder = copy_with(tmp_path, file, text.replace(right, wrong))
    result = run(sanitizer, [f"pinv float32, {label}"], folder)
    assert result.returncode != 0
    assert REPORTS[sanitizer] in result.stderr
