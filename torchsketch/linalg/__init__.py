"""The exact pseudoinverse and least squares."""

from torchsketch.linalg._arguments import System, read_system
from torchsketch.linalg._bases import constant_svd, leading_vectors, orthonormal_basis, perturbed
from torchsketch.linalg._lstsq import LstsqResult, lstsq, lstsq_result, solve_system
from torchsketch.linalg._pinv import kernel_for, pinv
from torchsketch.linalg._primitives import LstsqSettings
from torchsketch.linalg._route import Method, can_shrink
from torchsketch.linalg._self_test import compare_dense_kernel

__all__ = [
    "LstsqResult",
    "LstsqSettings",
    "Method",
    "System",
    "can_shrink",
    "compare_dense_kernel",
    "constant_svd",
    "kernel_for",
    "leading_vectors",
    "lstsq",
    "lstsq_result",
    "orthonormal_basis",
    "perturbed",
    "pinv",
    "read_system",
    "solve_system",
]
