"""Compiles, loads and launches CUDA kernels, for torch and CuPy alike."""

from torchsketch.backends.native.cuda._cache import cache_folder
from torchsketch.backends.native.cuda._dense_tiers import Tier, tier_for
from torchsketch.backends.native.cuda._driver import Launch, cuda_device, device_count
from torchsketch.backends.native.cuda._nvrtc import CudaError, Source, compile_afresh, nvrtc_version
from torchsketch.backends.native.cuda._program import Program, device_of, known_program, program

__all__ = [
    "CudaError",
    "Launch",
    "Program",
    "Source",
    "Tier",
    "cache_folder",
    "compile_afresh",
    "cuda_device",
    "device_count",
    "device_of",
    "known_program",
    "nvrtc_version",
    "program",
    "tier_for",
]
