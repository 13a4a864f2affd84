"""Checks an installed copy that has NumPy and SciPy beside it, and nothing else."""

import sys

import numpy as np

import torchsketch

A = np.random.default_rng(0).standard_normal((100, 5, 3))
assert "site-packages" in torchsketch.__file__
assert torchsketch.kernel_for(A) != "portable"
np.testing.assert_allclose(torchsketch.pinv(A), np.linalg.pinv(A), atol=1e-12)
assert not {"torch", "cupy", "matplotlib", "networkx"} & set(sys.modules)
print("the installed package runs on", torchsketch.kernel_for(A))
