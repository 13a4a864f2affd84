"""Checks an installed copy that has only its required dependencies beside it."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import torchsketch
from torchsketch.cli import main
from torchsketch.native.cuda import _nvrtc

A = np.random.default_rng(0).standard_normal((100, 5, 3))
assert "site-packages" in torchsketch.__file__
assert torchsketch.kernel_for(A) != "portable"
np.testing.assert_allclose(torchsketch.pinv(A), np.linalg.pinv(A), atol=1e-12)
path = torchsketch.graph.Graph.from_edges([[0, 1], [1, 2]])
np.testing.assert_allclose(torchsketch.graph.effective_resistance(path, [[0, 2]]), 2)
assert (_nvrtc.kernel_folder() / "cuda" / "dense_block.cu").is_file()
with tempfile.TemporaryDirectory() as folder:
    assert main(["bench", "--shapes=4x3", "--devices=numpy", "--seconds=0", "--out", folder]) == 0
    assert "<svg" in Path(folder, "report.html").read_text(encoding="utf-8")
assert not {"torch", "cupy", "matplotlib", "networkx"} & set(sys.modules)
print("the installed package runs on", torchsketch.kernel_for(A))
