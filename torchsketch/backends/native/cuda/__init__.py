"""Compiles, loads and launches CUDA kernels, for torch and CuPy alike."""

from torchsketch.backends.native.cuda._cache import cache_folder
from torchsketch.backends.native.cuda._dense_call import MANY_COPIES, CudaCall, Sample
from torchsketch.backends.native.cuda._dense_steps import dense_steps
from torchsketch.backends.native.cuda._driver import Launch, cuda_device, device_count
from torchsketch.backends.native.cuda._nvrtc import (
    CudaError,
    Source,
    compile_afresh,
    nvrtc_version,
    source_of,
)
from torchsketch.backends.native.cuda._program import device_of, has_cuda_kernels, regime
from torchsketch.backends.native.cuda._sketch_launches import (
    SketchLaunch,
    dense_launch,
    sparse_launch,
    stream_launch,
)
from torchsketch.backends.native.cuda._steps import Card, blocks_for

__all__ = [
    "MANY_COPIES",
    "Card",
    "CudaCall",
    "CudaError",
    "Launch",
    "Sample",
    "SketchLaunch",
    "Source",
    "blocks_for",
    "cache_folder",
    "compile_afresh",
    "cuda_device",
    "dense_launch",
    "dense_steps",
    "device_count",
    "device_of",
    "has_cuda_kernels",
    "nvrtc_version",
    "regime",
    "source_of",
    "sparse_launch",
    "stream_launch",
]
