"""What the Laplacian solvers of the host and of a GPU have in common."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import ConvergenceError, HostArray, Stream
from torchsketch.graph.exact import host_code
from torchsketch.graph.structure import Topology, by_rows
from torchsketch.native import declared_enum

SUBSTITUTE, SOLVE, EMBED, DISTANCES, LOCAL_DISTANCES = vars(
    declared_enum("cpu/graph_job.h", "GraphOperation")
).values()
MOST_ITERATIONS = 2000


class Factor(NamedTuple):
    """An exact or approximate elimination, with nodes numbered in its order, copy by copy."""

    #: The number that each of the graph's nodes has here.
    place: HostArray
    #: The multipliers as a SciPy CSR matrix, with a row for each eliminated node.
    upper: Any
    inverses: HostArray
    #: Each node's is above those of the nodes whose rows list it. Only a GPU needs them.
    levels: HostArray | None = None


def approximate_factor(topology: Topology, weights: HostArray) -> Factor:
    import scipy.sparse

    single, types = topology.single, (np.int64, np.int32, float, float, np.int32, np.int32)
    buffers = host_code().approximate_cholesky(
        single.size, single.links.ravel(), weights, topology.copies
    )
    starts, rows, multipliers, inverses, levels, place = map(np.frombuffer, buffers, types)
    narrow = starts.astype(np.int32) if len(rows) < 2**31 else starts  # or SciPy widens `rows`
    upper = scipy.sparse.csr_array((multipliers, rows, narrow), shape=(topology.size,) * 2)
    return Factor(place, upper, inverses, levels)


def arcs_of(topology: Topology, place: HostArray) -> Any:
    """Return the adjacency in a factor's numbering. Entries are 2 * link, plus 1 if against it."""
    ends = place.take(topology.links)
    return by_rows(
        topology.size, ends.ravel(), ends[:, ::-1].ravel(), np.arange(ends.size, dtype=np.int32)
    )


def not_converged(tolerance: float) -> ConvergenceError:
    return ConvergenceError(
        f"conjugate gradients did not reach a relative error of {tolerance:.0e}; the weights may "
        'span too many decades for an iterative solve, which method="elimination" avoids'
    )


class Solver:
    """One weighting with a factor.

    Arguments and results are on the host, in the graph's own numbering. Solutions are right up
    to a constant on each component. Every copy of a tiled graph gets the same probes, and converges
    on its own.
    """

    def __init__(self, topology: Topology, factor: Factor, dtype: Any) -> None:
        self._place, self._dtype = factor.place, dtype
        self._copies, self._size = topology.copies, topology.size
        self._nodes, self._edges = topology.single.size, len(topology.single.links)
        # A bare diagonal says little about the error, so only a tiny residual will do.
        self._loosest = np.inf if factor.upper.nnz else 1e-5 if dtype == np.float32 else 1e-12

    @property
    def stride(self) -> int:
        """How many right-hand sides keep the device busy: a multiple of 32."""
        raise NotImplementedError

    def _run(
        self, operation: int, values: Any, probes: range, seed: Stream, tolerance: float
    ) -> HostArray:
        """Run an operation on `values`, which are currents or pairs in the factor's numbering."""
        raise NotImplementedError

    def solve(self, currents: HostArray, tolerance: float) -> HostArray:
        """Return L^+ currents (n, k) that sum to zero on each component. Tolerance 0 is exact."""
        ordered, columns = np.empty(currents.shape, self._dtype), range(currents.shape[1])
        ordered[self._place] = currents
        operation, tolerance = SOLVE if tolerance else SUBSTITUTE, min(tolerance, self._loosest)
        return self._run(operation, ordered, columns, Stream(0, 0), tolerance)[self._place]

    def embed(self, probes: range, seed: Stream, tolerance: float) -> HostArray:
        return self._run(EMBED, None, probes, seed, min(tolerance, self._loosest))[self._place]

    def distances(
        self, pairs: HostArray, probes: range, seed: Stream, tolerance: float, is_local: bool
    ) -> HostArray:
        """Return squared distances, summed over the probes. `is_local` takes a LocalStep first.

        Each copy has as many pairs.
        """
        operation, ends = LOCAL_DISTANCES if is_local else DISTANCES, self._place.take(pairs)
        return self._run(operation, ends, probes, seed, min(tolerance, self._loosest))
