"""Compiles, loads and launches CUDA kernels, for torch and CuPy alike."""

from torchsketch.native.cuda._cache import cache_folder
from torchsketch.native.cuda._dense_call import CudaCall
from torchsketch.native.cuda._dense_steps import dense_steps
from torchsketch.native.cuda._driver import Launch, cuda_device, device_count
from torchsketch.native.cuda._general import general_sources
from torchsketch.native.cuda._nvrtc import (
    CudaError,
    Source,
    compile_afresh,
    compilers,
    image_for,
    nvrtc_version,
    source_of,
    target_for,
)
from torchsketch.native.cuda._program import Regime, device_of, has_cuda_kernels, regime
from torchsketch.native.cuda._sketch_launches import (
    SketchLaunch,
    dense_launch,
    sparse_launch,
    stream_launch,
)
from torchsketch.native.cuda._steps import Card, blocks_for
