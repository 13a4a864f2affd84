"""Batched, differentiable and sketched pseudoinverses for NumPy, PyTorch and CuPy."""

from torchsketch.backends import KernelWarning
from torchsketch.linalg import LstsqResult, kernel_for, lstsq, pinv

__version__ = "0.1.0"

__all__ = ["KernelWarning", "LstsqResult", "kernel_for", "lstsq", "pinv"]
