"""Solves with a Laplacian, a panel of right-hand sides at a time. See kernels/graph/job.h."""

from __future__ import annotations

import struct
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import Array, ConvergenceError, HostArray, Stream, backend_of, memory_budget
from torchsketch.backends.native import Launch, choosing, require_agreement, runner, thread_count
from torchsketch.graph.exact import host_code
from torchsketch.graph.iterative import _portable_panels as portable
from torchsketch.graph.iterative._local import LocalStep
from torchsketch.graph.structure import Topology, potential_differences

SUBSTITUTE, SOLVE, EMBED, DISTANCES, LOCAL_DISTANCES = range(5)
_JOB = struct.Struct("2I8qd17Q")
_CUDA_WORKERS, _CUDA_THREADS = 64, 512
_MOST_ITERATIONS = 2000


class Factor(NamedTuple):
    """An exact or approximate elimination, with nodes numbered in its order."""

    #: The number that each of the graph's nodes has here.
    place: HostArray
    #: The multipliers as a SciPy CSR matrix, with a row for each eliminated node.
    upper: Any
    inverses: HostArray
    levels: HostArray


def approximate_factor(topology: Topology, weights: HostArray, like: Array) -> Factor:
    """A GPU needs the nodes by levels, and a CPU in the order that suits its caches."""
    import scipy.sparse

    size, live = topology.size, weights > 0
    found = host_code().approximate_cholesky(size, topology.links[live].ravel(), weights[live])
    types = np.int32, np.int32, np.float64, np.float64, np.int32, np.int32
    columns, rows, multipliers, inverses, levels, order = map(np.frombuffer, found, types)
    starts, place = np.arange(size + 1), np.empty(size, np.int32)
    if backend_of(like).place(like) == "cuda":
        order = np.argsort(levels, kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(levels))])
    place[order] = np.arange(size)
    upper = scipy.sparse.csr_array((multipliers, (place[columns], place[rows])), shape=(size, size))
    return Factor(place, upper, inverses[order], starts)


class PanelSolver:
    """One weighting with a factor, in the precision and on the device of `like`.

    Arguments and results are on the host, in the graph's own numbering. Solutions are right up
    to a constant on each component.
    """

    def __init__(self, topology: Topology, weights: HostArray, factor: Factor, like: Array) -> None:
        import scipy.sparse

        self._factor, self._like, self._backend = factor, like, backend_of(like)
        self._size, self._edges = topology.size, len(weights)
        self._dtype = np.float32 if self._backend.is_single(like.dtype) else np.float64
        self._ends, self._weights = factor.place[topology.links], weights
        self._workspace = self._backend.empty((0,), like)
        self._runner = (
            runner(self._backend, like, "graph", compare_graph_kernel) if len(weights) else None
        )
        if self._runner is None:
            return
        places = np.arange(2 * self._edges), (self._ends.ravel(), self._ends[:, ::-1].ravel())
        arcs = scipy.sparse.csr_array(places, shape=factor.upper.shape)
        matrices = [
            (arcs, weights[arcs.data >> 1]),
            *((x, x.data) for x in (factor.upper.T.tocsr(), factor.upper)),
        ]
        self._arrays = [
            self._moved(*part)
            for x, values in matrices
            for part in ((x.indptr, np.int64), (x.indices, np.int32), (values, self._dtype))
        ]
        others = (arcs.data, np.int32), (factor.inverses, self._dtype), (factor.levels, np.int64)
        self._arrays += [self._moved(*part) for part in others]

    def _moved(self, x: HostArray, dtype: Any) -> Array:
        return self._backend.from_host(np.ascontiguousarray(x, dtype), self._like)

    def _width(self) -> tuple[int, int]:
        """The lanes of a panel, and how many panels are solved side by side."""
        width = np.dtype(self._dtype).itemsize
        if self._backend.place(self._like) != "cuda":
            return 64 // width, thread_count()
        room = min(memory_budget(), 2**31) // (128 * width * self._size + 4 * self._edges)
        return 32, min(max(room, 1), _CUDA_WORKERS)

    @property
    def stride(self) -> int:
        """How many right-hand sides keep every worker busy: a multiple of 32."""
        lanes, workers = self._width()
        return -(-lanes * workers // 32) * 32

    def _by_kernel(
        self, operation: int, values: Any, probes: range, seed: Stream, tolerance: float
    ) -> HostArray:
        assert self._runner is not None
        backend, like, xp = self._backend, self._like, self._backend.xp
        lanes, workers = self._width()
        workers, pairs = min(workers, -(-len(probes) // lanes)), None
        if operation >= DISTANCES:
            pairs = self._moved(values, np.int32)
            out = backend.full((workers, len(values)), 0, like)
        elif operation == EMBED:
            out = backend.empty((self._size, len(probes)), like)
        else:
            out = self._moved(values, self._dtype)
        needed = workers * (4 * self._size + 32) * lanes + 16
        if self._workspace.shape[0] < needed:
            self._workspace = backend.empty((needed,), like)
        random = backend.empty((workers, self._edges + 4), like, xp.int32)
        failures = backend.full((workers,), 0, like, xp.int32)
        arrays = [
            *self._arrays,
            out if pairs is None else pairs,
            out,
            self._workspace,
            random,
            failures,
        ]
        addresses = list(map(backend.address, arrays))
        addresses[-3] += -addresses[-3] % 64
        counts = len(self._factor.levels) - 1, 0 if pairs is None else len(values)
        sizes = (
            self._size,
            self._edges,
            *counts,
            probes.start,
            len(probes),
            workers,
            _MOST_ITERATIONS,
        )
        job = _JOB.pack(*seed[:2], *sizes, tolerance, *addresses)
        self._runner.run(operation, job, "graph", Launch(workers, _CUDA_THREADS))
        if backend.to_host(failures).any():
            raise _not_converged(tolerance)
        result = backend.to_host(out)
        return result.sum(axis=0, dtype=float) if operation >= DISTANCES else result

    def _portably(
        self, operation: int, values: Any, probes: range, seed: Stream, tolerance: float
    ) -> HostArray:
        factor = self._factor.upper, self._factor.inverses
        if operation == SUBSTITUTE:
            return portable.substitute(*factor, values)
        B = portable.weighted_incidence(self._size, self._ends, self._weights)
        r = values if operation == SOLVE else portable.probe_currents(B, probes, seed)
        x = portable.conjugate_gradients(B, *factor, r, tolerance, 10 * _MOST_ITERATIONS)
        if x is None:
            raise _not_converged(tolerance)
        if operation == LOCAL_DISTANCES:
            x = LocalStep(self._size, self._ends, self._weights).averaged(x)
        return (
            np.sum(potential_differences(x, values) ** 2, axis=1) if operation >= DISTANCES else x
        )

    def _apply(
        self, operation: int, values: Any, probes: range, seed: Stream, tolerance: float
    ) -> HostArray:
        if not self._factor.upper.nnz:
            # A bare diagonal says little about the error, so only a tiny residual will do.
            tolerance = min(
                tolerance, 1e-5 if self._runner and self._dtype == np.float32 else 1e-12
            )
        apply = self._portably if self._runner is None else self._by_kernel
        return apply(operation, values, probes, seed, tolerance)

    def solve(self, currents: HostArray, tolerance: float) -> HostArray:
        """For currents (n, k) of sum zero on each component. An exact factor takes tolerance 0."""
        place, ordered = self._factor.place, np.empty_like(currents)
        ordered[place] = currents
        operation = SOLVE if tolerance else SUBSTITUTE
        return self._apply(operation, ordered, range(currents.shape[1]), Stream(0, 0), tolerance)[
            place
        ]

    def embed(self, probes: range, seed: Stream, tolerance: float) -> HostArray:
        return self._apply(EMBED, None, probes, seed, tolerance)[self._factor.place]

    def distances(
        self, pairs: HostArray, probes: range, seed: Stream, tolerance: float, is_local: bool
    ) -> HostArray:
        """Their squares, summed over the probes. `is_local` takes a LocalStep first."""
        operation = LOCAL_DISTANCES if is_local else DISTANCES
        return self._apply(operation, self._factor.place[pairs], probes, seed, tolerance)


def _not_converged(tolerance: float) -> ConvergenceError:
    return ConvergenceError(
        f"conjugate gradients did not reach a relative error of {tolerance:.0e}; the weights may "
        'span too many decades for an iterative solve, which method="elimination" avoids'
    )


def compare_graph_kernel(like: Array) -> None:
    """Raises Mismatch if the kernel beside `like` is wrong on a small known graph."""
    rng, seed = np.random.default_rng(0), Stream(1, 2)
    topology = Topology(12, np.concatenate([rng.integers(0, 8, (24, 2)), [[8, 9], [9, 10]]]))
    weights, currents = (
        rng.uniform(1, 2, len(topology.links)),
        topology.centred(rng.random((12, 3))),
    )
    factor, eps = approximate_factor(topology, weights, like), backend_of(like).eps(like.dtype)

    def results(like: Array) -> list[HostArray]:
        solver = PanelSolver(topology, weights, factor, like)
        solved = [solver.solve(currents, 20 * eps), solver.embed(range(32, 37), seed, 20 * eps)]
        return [
            *map(topology.centred, solved),
            *(
                solver.distances(topology.links, range(35), seed, 20 * eps, x)
                for x in (False, True)
            ),
        ]

    with choosing("off"):
        expected = results(np.zeros(1))
    try:
        found = results(like)
    except ConvergenceError:
        found = None
    require_agreement(found, expected, eps)
