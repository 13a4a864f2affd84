"""The kernels have no race and no overrun, and the emulator would notice if they had."""

import pytest
from support.sanitizers import FAMILIES, REPORTS, copy_with, run

from torchsketch.native.cuda import _nvrtc


def group_of(family):
    """Families that share builds run in one process."""
    if next(iter(family.sources)).file.startswith("factors"):
        return "factors"
    words = family.label.replace("solves", "gradient").replace(",", "").split()
    if {"refined", "products"} & set(words):
        return "formulas"
    if "gradient" in words:
        return f"gradient of {family.label.split()[0]}"
    return "wide" if "wide" in words else words[0]


@pytest.mark.costly("race checks")
@pytest.mark.parametrize("sanitizer", REPORTS)
@pytest.mark.parametrize("group", sorted(set(map(group_of, FAMILIES))))
def test_the_kernels_are_clean(emulated, sanitizer, group):
    labels = [x.label for x in FAMILIES if group_of(x) == group]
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
            "cuda/stage.h",
            "kInputs>();\n    __syncthreads();",
            "kInputs>();",
        ),
        ("address", "part of a warp", "cuda/block_team.h", "+ kMostWarps +", "+ 64 +"),
    ],
)
@pytest.mark.costly("planted errors")
def test_a_planted_fault_is_caught(emulated, tmp_path, sanitizer, label, file, right, wrong):
    text = (_nvrtc.kernel_folder() / file).read_text()
    assert text.count(right) == 1
    folder = copy_with(tmp_path, file, text.replace(right, wrong))
    result = run(sanitizer, [f"pinv float32, {label}"], folder)
    assert result.returncode != 0
    assert REPORTS[sanitizer] in result.stderr
