"""Laplacian solves on the host, a panel of right-hand sides to a thread.

See kernels/cpu/graph_job.h.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torchsketch._core import HostArray, Stream
from torchsketch.graph.iterative import _solver
from torchsketch.graph.iterative._portable_panels import PortableSolver
from torchsketch.graph.iterative._solver import DISTANCES, EMBED, Factor, Solver, arcs_of
from torchsketch.graph.structure import Topology
from torchsketch.native import Runner, declared_struct, host_runner, thread_count

_JOB = declared_struct("cpu/graph_job.h", "GraphJob")
_CACHE_LINE = 64


class PanelSolver(Solver):
    """It has one workspace, so one thread at a time may use it."""

    #: The most that a panel of the last call took.
    iterations = 0

    def __init__(
        self, topology: Topology, weights: HostArray, factor: Factor, dtype: Any, kernel: Runner
    ) -> None:
        super().__init__(topology, factor, dtype)
        self._kernel, self._workspace = kernel, np.empty(0, np.uint8)
        self._lanes, arcs = _CACHE_LINE // np.dtype(dtype).itemsize, arcs_of(topology, factor.place)
        lower, self._arrays = factor.upper.T.tocsr(), list[HostArray]()
        for x, values in [
            (arcs, weights.take(arcs.data >> 1)),
            (lower, lower.data),
            (factor.upper, factor.upper.data),
        ]:
            columns = self._within_copy(x.indices, self._nodes)
            self._arrays += [x.indptr.astype(np.int64), columns, values.astype(dtype, copy=False)]
        self._arrays += [
            self._within_copy(arcs.data, 2 * self._edges),
            factor.inverses.astype(dtype),
        ]

    def _within_copy(self, numbers: HostArray, count: int) -> HostArray:
        return np.ascontiguousarray(numbers % count if self._copies > 1 else numbers, np.int32)

    @property
    def stride(self) -> int:
        return -(-self._lanes * thread_count() // 32) * 32

    def _run(
        self, operation: int, values: Any, probes: range, seed: Stream, tolerance: float
    ) -> HostArray:
        workers = min(thread_count(), self._copies * -(-len(probes) // self._lanes))
        pairs, out = np.empty((0, 2), np.int32), values
        if operation >= DISTANCES:
            pairs = self._within_copy(values, self._nodes)
            out = np.zeros((workers, len(pairs)), self._dtype)
        elif operation == EMBED:
            out = np.empty((self._size, len(probes)), self._dtype)
        if len(self._workspace) < (needed := (workers * 4 * self._nodes + 1) * _CACHE_LINE):
            self._workspace = np.empty(needed, np.uint8)
        workspace = self._workspace[-self._workspace.ctypes.data % _CACHE_LINE :]
        words, iterations = (
            np.empty((workers, self._edges + 4), np.int32),
            np.zeros(workers, np.int32),
        )
        job = _JOB.pack(
            seed.halves()[0],
            *(self._copies, self._nodes, self._edges, len(pairs) // self._copies),
            *(probes.start, len(probes), workers, _solver.MOST_ITERATIONS, tolerance),
            *(x.ctypes.data for x in (*self._arrays, pairs, out, workspace, words, iterations)),
        )
        self._kernel.run(operation, job)
        self.iterations = int(iterations.max())
        if self.iterations > _solver.MOST_ITERATIONS:
            raise _solver.not_converged(tolerance)
        return out.sum(axis=0, dtype=float) if operation >= DISTANCES else out


def host_solver(
    topology: Topology, weights: HostArray, factor: Factor, dtype: Any = np.float64
) -> Solver:
    kernel = host_runner("graph", dtype == np.float32) if len(weights) else None
    if kernel is None:
        return PortableSolver(topology, weights, factor)
    return PanelSolver(topology, weights, factor, dtype, kernel)
