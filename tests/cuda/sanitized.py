"""Runs kernel families on the emulator, built with a sanitizer that must be preloaded.

Arguments: the sanitizer, the folder of kernel sources, and a pattern for the families' labels.
"""

import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import emulator

from torchsketch.backends.native.cuda import _nvrtc
from torchsketch.cli._families import families

if __name__ == "__main__":
    sanitizer, folder, pattern = sys.argv[1:]
    warnings.simplefilter("error")
    patch = pytest.MonkeyPatch()
    emulator.install(patch, sanitizer=sanitizer)
    patch.setattr(_nvrtc, "kernel_folder", lambda: Path(folder))
    for family in families():
        if re.search(pattern, family.source.label):
            family.compare(np.zeros(1, family.dtype))
    print(emulator.variable("launches").value, "launches")
