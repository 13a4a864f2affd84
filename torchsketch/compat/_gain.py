"""Which calls `accelerate` takes from torch. benchmarks/test_drop_in.py times the boundaries."""

from __future__ import annotations

import math
from typing import Any

from torchsketch._core import backend_of
from torchsketch.compat._torch_rules import is_served
from torchsketch.native import has_cuda_kernels, instruction_set

# Below this much work, our fixed cost in Python outweighs what the kernels save.
_USUAL_WORK = 2048
_LEAST_WORK = {"matrix_rank": 8192, "qr": 8192, "lstsq": 16_384}
_LEAST_WORK_WITH_DERIVATIVES = {"eigh": 8192}
# Where no kernel has the backward pass, it is dozens of operations, and torch's is a few.
_LEAST_WORK_WITHOUT_BACKWARD_KERNEL = {"eigh": 32_768, "qr": math.inf}
# A complex matrix takes more steps in Python.
_COMPLEX_FACTOR = 4
# The kernels gain by taking many small matrices at once.
_LEAST_BATCH, _MOST_COLUMNS = 16, 64
# On a CPU these gain at any size, as they need no SVD where torch computes one, or pivots.
_SOLVES = "pinv", "pinverse", "lstsq", "matrix_rank"


def _work(A: Any) -> float:
    """Roughly as torch's time goes: a cost for each matrix, its triangle, and its rows."""
    min_dim, max_dim = sorted(A.shape[-2:])
    return math.prod(A.shape[:-2]) * (8 + min_dim * min_dim + min_dim * max_dim / 16)


def _least_work(function: str, A: Any) -> float:
    least: float = _LEAST_WORK.get(function, _USUAL_WORK)
    if function in _LEAST_WORK_WITHOUT_BACKWARD_KERNEL and backend_of(A).is_differentiated(A):
        has_kernel = not A.is_complex() and A.shape[-2] >= A.shape[-1]
        limits = _LEAST_WORK_WITH_DERIVATIVES if has_kernel else _LEAST_WORK_WITHOUT_BACKWARD_KERNEL
        least = limits.get(function, least)
    return least * (_COMPLEX_FACTOR if A.is_complex() else 1)


def is_faster(function: str, A: Any) -> bool:
    """`function` is the name of a rule in _torch_rules.py."""
    if not is_served(A) or _work(A) < _least_work(function, A):
        return False
    if not (has_cuda_kernels(A.device.index) if A.is_cuda else instruction_set()):
        return False
    if function in _SOLVES and A.is_cpu and not A.is_complex():
        return True
    real_columns = min(A.shape[-2:]) * (2 if A.is_complex() else 1)
    return math.prod(A.shape[:-2]) >= _LEAST_BATCH and real_columns <= _MOST_COLUMNS
