"""The exact pseudoinverse and least squares."""

from torchsketch.linalg._arguments import System, read_system
from torchsketch.linalg._bases import (
    conditioned_basis,
    constant_qr,
    constant_svd,
    leading_vectors,
    orthonormal_basis,
    perturbed,
)
from torchsketch.linalg._decompositions import eigh, eigh_of, matrix_rank, qr, svd, svd_of, svdvals
from torchsketch.linalg._factor_self_test import compare_factor_kernel, factor_case
from torchsketch.linalg._fits import nearest_orthogonal, null_vector, procrustes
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
    "compare_factor_kernel",
    "conditioned_basis",
    "constant_qr",
    "constant_svd",
    "eigh",
    "eigh_of",
    "factor_case",
    "kernel_for",
    "leading_vectors",
    "lstsq",
    "lstsq_result",
    "matrix_rank",
    "nearest_orthogonal",
    "null_vector",
    "orthonormal_basis",
    "perturbed",
    "pinv",
    "procrustes",
    "qr",
    "read_system",
    "solve_system",
    "svd",
    "svd_of",
    "svdvals",
]
