"""A user's matrix, as the dense array that the benchmarks take."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from torchsketch._core import HostArray, first_index, require_memory
from torchsketch.graph.io import Limits, naming, read_matrix_file


def read_matrix(path: Path, max_bytes: int | None = None) -> HostArray:
    """A finite array (..., m, n). Raises ValueError, MemoryError or OSError."""
    with naming(path):
        A = read_matrix_file(path, Limits(max_bytes))
        if A.dtype.kind not in "biufc" or A.ndim < 2 or not math.prod(A.shape):
            raise ValueError(f"it holds no matrix of numbers, but {A.dtype} of shape {A.shape}")
        require_memory(
            16 * math.prod(A.shape), f"a dense matrix of shape {A.shape}", "use a smaller one"
        )
        A = A if isinstance(A, np.ndarray) else A.toarray()
        if not np.isfinite(A).all():
            raise ValueError(f"its entry {first_index(~np.isfinite(A))} is not finite")
    return A
