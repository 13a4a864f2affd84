"""Passes over a tall sparse matrix on the host. See kernels/cpu/sparse_job.h."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchsketch._core import HostArray
from torchsketch.native._cpu import cpu_kernel, instruction_set, thread_count
from torchsketch.native.jobs import declared_enum, declared_struct

_JOB = declared_struct("cpu/sparse_job.h", "SparseJob")
_Operation = declared_enum("cpu/sparse_job.h", "SparseOperation")
# Each slab has sums as long as a row, so it should have many more entries than that.
_MOST_SLABS, _LEAST_SLAB_ENTRIES, _ENTRIES_PER_SUM = 64, 2**15, 32


def _pointer(x: HostArray | None) -> int:
    return 0 if x is None else x.ctypes.data


class SparseRows:
    """A real matrix T with weights W on its rows. All vectors are in double precision."""

    def __init__(self, matrix: Any, weights: HostArray | None) -> None:
        """Keep a matrix that is in SciPy's CSR form, with its weights."""
        self.rows, self.columns = matrix.shape
        self._arrays: list[HostArray | None] = [
            np.ascontiguousarray(matrix.indptr, np.int64),
            np.ascontiguousarray(matrix.indices, np.int32),
            np.ascontiguousarray(matrix.data),
            None if weights is None else np.ascontiguousarray(weights, np.float64),
        ]
        self._pointers = [_pointer(x) for x in self._arrays]
        most = matrix.nnz // max(_LEAST_SLAB_ENTRIES, _ENTRIES_PER_SUM * self.columns)
        self._slabs = min(2 ** max(most.bit_length() - 1, 0), _MOST_SLABS)
        self._kernel = cpu_kernel(instruction_set() or "", "sparse", matrix.dtype == np.float32)
        self._threads = thread_count()

    def _run(
        self, operation: int, vectors: int, L: HostArray | None, z: HostArray | None
    ) -> HostArray:
        sums = np.zeros((self._slabs, self.columns + 1, vectors))
        sizes = self.rows, self.columns, vectors, self._slabs
        job = _JOB.pack(*sizes, *self._pointers, *map(_pointer, (L, z, sums)))
        self._kernel(operation, job, self._threads)
        return sums.sum(axis=0)

    def column_sizes(self) -> tuple[HostArray, HostArray]:
        """Return the diagonal of T'WT, and bounds on the sums of the magnitudes in its rows."""
        sums = self._run(_Operation.COLUMN_SIZES, 2, None, None)
        return sums[:-1, 0], sums[:-1, 1]

    def misfit(self, L: HostArray | None, z: HostArray) -> tuple[HostArray, HostArray]:
        """Return T'W r and r'W r for r = L - T z. L may be None for zero. z has an even width."""
        L, z = (
            L if L is None else np.ascontiguousarray(L, np.float64),
            np.ascontiguousarray(z, np.float64),
        )
        sums = self._run(_Operation.MISFIT, z.shape[1], L, z)
        return sums[:-1], sums[-1]
