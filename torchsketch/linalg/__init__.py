"""The exact pseudoinverse and least squares."""

from torchsketch.linalg._lstsq import LstsqResult, lstsq
from torchsketch.linalg._pinv import kernel_for, pinv
from torchsketch.linalg._preconditioner import ConvergenceError

__all__ = ["ConvergenceError", "LstsqResult", "kernel_for", "lstsq", "pinv"]
