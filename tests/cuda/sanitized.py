"""Runs kernel families on the emulator, built with a sanitizer that must be preloaded.

Arguments: the sanitizer, the folder of kernel sources, and the families' labels.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import emulator

from torchsketch.cli._families import families
from torchsketch.native.cuda import _driver, _nvrtc

if __name__ == "__main__":
    sanitizer, folder, *labels = sys.argv[1:]
    warnings.simplefilter("error")
    patch = pytest.MonkeyPatch()
    emulator.install(patch, sanitizer=sanitizer)
    patch.setattr(_nvrtc, "kernel_folder", lambda: Path(folder))
    patch.setattr(_driver.Device, "is_capturing", lambda *_: True)  # or each would run twice
    emulator.loop_in_one_block(patch)
    by_label = {family.label: family for family in families()}
    for label in labels:
        by_label[label].compare(np.zeros(1, by_label[label].dtype))
    print(emulator.variable("launches").value, "launches")
