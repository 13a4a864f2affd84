"""The exact pseudoinverse and least squares."""

from torchsketch.linalg._lstsq import LstsqResult, lstsq
from torchsketch.linalg._pinv import kernel_for, pinv

__all__ = ["LstsqResult", "kernel_for", "lstsq", "pinv"]
