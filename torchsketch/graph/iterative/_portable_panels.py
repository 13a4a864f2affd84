"""What kernels/cpu/graph.cpp does, in SciPy's terms, for when no kernel is to be used."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchsketch._core import HostArray, Stream, words
from torchsketch.graph.iterative import _solver
from torchsketch.graph.iterative._local import LocalStep
from torchsketch.graph.iterative._solver import (
    DISTANCES,
    LOCAL_DISTANCES,
    SOLVE,
    SUBSTITUTE,
    Factor,
    Solver,
)
from torchsketch.graph.structure import Topology, potential_differences


class PortableSolver(Solver):
    def __init__(self, topology: Topology, weights: HostArray, factor: Factor) -> None:
        import scipy.sparse

        super().__init__(topology, factor, np.float64)
        self._factor, self._weights, self._ends = factor, weights, factor.place[topology.links]
        values = np.sqrt(weights)[:, None] * [1, -1]
        entries = values.ravel(), self._ends.ravel(), 2 * np.arange(len(weights) + 1)
        #: L = B'B.
        self._B = scipy.sparse.csr_array(entries, shape=(len(weights), self._size))

    @property
    def stride(self) -> int:
        return 32

    def _probe_currents(self, probes: range, seed: Stream) -> HostArray:
        streams = {
            j: words(seed._replace(part=j), self._edges, self._weights)
            for j in {j // 32 for j in probes}
        }
        signs = np.stack([1.0 - 2 * (streams[j // 32] >> j % 32 & 1) for j in probes], axis=1)
        return self._B.T @ np.tile(signs, (self._copies, 1))

    def _substitute(self, r: HostArray) -> HostArray:
        import scipy.sparse
        from scipy.sparse.linalg import spsolve_triangular

        upper, inverses = self._factor.upper, self._factor.inverses[:, None]
        if not upper.nnz:
            return r * inverses
        U = scipy.sparse.eye_array(len(r), format="csr") - upper
        U.indices, U.indptr = U.indices.astype(np.int32), U.indptr.astype(np.int32)
        return spsolve_triangular(U, spsolve_triangular(U.T.tocsr(), r) * inverses, lower=False)

    def _sums(self, terms: HostArray) -> HostArray:
        """Return the sums over the rows of each copy."""
        return terms.reshape(self._copies, len(terms) // self._copies, terms.shape[1]).sum(axis=1)

    def _ratio(self, a: HostArray, b: HostArray, live: HostArray) -> HostArray:
        """Return for each node the quotient a / b of its copy, or 0 if that is not live."""
        return np.divide(a, b, out=np.zeros_like(a), where=live).repeat(self._nodes, axis=0)

    def _conjugate_gradients(self, r: HostArray, tolerance: float) -> HostArray:
        x, p = np.zeros_like(r), self._substitute(r)
        energy = self._sums(r * p)
        goal = energy * tolerance**2
        for _ in range(10 * _solver.MOST_ITERATIONS):
            if not (live := ~(energy <= goal)).any():
                return x
            differences = self._B @ p
            step = self._ratio(energy, self._sums(differences**2), live)
            x, r = x + step * p, r - step * (self._B.T @ differences)
            z, before = self._substitute(r), energy
            energy = self._sums(r * z)
            p = z + self._ratio(energy, before, live) * p
        raise _solver.not_converged(tolerance)

    def _run(
        self, operation: int, values: Any, probes: range, seed: Stream, tolerance: float
    ) -> HostArray:
        if operation == SUBSTITUTE:
            return self._substitute(values)
        r = values if operation == SOLVE else self._probe_currents(probes, seed)
        x = self._conjugate_gradients(r, tolerance)
        if operation == LOCAL_DISTANCES:
            x = LocalStep(self._size, self._ends, self._weights).averaged(x)
        return (
            np.sum(potential_differences(x, values) ** 2, axis=1) if operation >= DISTANCES else x
        )
