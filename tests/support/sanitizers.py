"""Runs cuda/sanitized.py, on the kernels or on a copy with a planted fault."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from torchsketch.cli._families import families
from torchsketch.native.cuda import _nvrtc

TESTS = Path(__file__).parents[1]
REPORTS = {"thread": "ThreadSanitizer: data race", "address": "AddressSanitizer: use-after-poison"}
#: The kernels' barriers and addresses do not depend on the precision.
FAMILIES = [
    x for x in families() if x.dtype in ("float32", "complex64") or "small graphs" in x.label
]


def run(sanitizer, labels, folder=None):
    command = ["g++", f"-print-file-name=lib{sanitizer[0]}san.so"]
    runtime = subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    environment = {
        "LD_PRELOAD": f"{runtime} libstdc++.so.6",
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(TESTS),
    }
    # Older sanitizer runtimes cannot cope with the address randomization of newer kernels.
    python = ["setarch", "-R", "env", *(f"{k}={v}" for k, v in environment.items()), sys.executable]
    script = TESTS / "cuda" / "sanitized.py"
    command = [*python, script, sanitizer, folder or _nvrtc.kernel_folder(), *labels]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ, timeout=1800)


def copy_with(parent, file, text):
    """A copy of the kernels in which one file has this text."""
    folder = shutil.copytree(_nvrtc.kernel_folder(), Path(parent) / "kernels")
    (folder / file).write_text(text)
    return folder
