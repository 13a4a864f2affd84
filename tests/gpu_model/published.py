"""Checks the model against kernels that have been timed on a GPU."""

import struct
from pathlib import Path

import numpy as np

from gpu_model.cards import A6000
from gpu_model.device import CountingDevice, compiled
from torchsketch.native.cuda import Launch, Source

#: GFLOP/s in float32 at size 4,092 on an RTX A6000, from Simon Boehm's "How to Optimize a CUDA
#: Matmul Kernel for cuBLAS-like Performance" (2022): its kernels 1, 2 and 3.
PUBLISHED = {"uncoalesced": 309.0, "coalesced": 1986.5, "shared_tiles": 2980.3}
_SIZE = 4096 - 32


def derived_rate(entry):
    """In GFLOP/s. The first block's results are checked on the way."""
    source, device = (
        Source("published", str(Path(__file__).with_suffix(".cu")), ()),
        CountingDevice(A6000),
    )
    A, B = np.random.default_rng(0).random((2, _SIZE, _SIZE), np.float32)
    C, device.budget = np.zeros_like(A), 10_000_000
    argument = struct.pack("4q", A.ctypes.data, B.ctypes.data, C.ctypes.data, _SIZE)
    launch = Launch((_SIZE // 32) ** 2, 1024, 8192 * (entry == "shared_tiles"))
    device.launch(device.load(compiled(source), [entry])[entry], launch, 0, argument)
    np.testing.assert_allclose(C[:32, :32], A[:32].astype(float) @ B[:, :32], rtol=1e-4)
    return 2e-9 * _SIZE**3 / device.launches[0].seconds(A6000)
