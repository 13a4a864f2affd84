"""Finds the solver for a sketch: on the device of the weights, if its kernels are sound."""

from __future__ import annotations

import numpy as np

from torchsketch._core import Array, Arrays, HostArray, Stream, backend_of
from torchsketch.graph.iterative._grid import GridSolver
from torchsketch.graph.iterative._panels import host_solver
from torchsketch.graph.iterative._solver import Solver, approximate_factor
from torchsketch.graph.structure import Topology
from torchsketch.linalg import trusted_runner

# Beyond this ratio of weights, float32 potentials would blur the drops across heavy edges.
_SINGLE_RANGE = 1e3


def sketch_solver(topology: Topology, weights: HostArray, like: Array) -> Solver:
    """Return the solver. A GPU's is kept with the topology until the weights or device change."""
    live, backend = weights[weights > 0], backend_of(like)
    single = np.min(live, initial=1) * _SINGLE_RANGE >= np.max(live, initial=0)
    if backend.place(like) == "cuda" and len(weights):
        like = backend.empty((1,), like, backend.float32 if single else backend.float64)
        if kernels := trusted_runner(like, "graph", known_solves):
            device, kept = (backend.name, backend.cuda_index(like)), topology.cache.get("solver")
            if kept is None or kept[0] != device or not np.array_equal(kept[1], weights):
                kept = topology.cache["solver"] = None  # Its memory goes first.
                solver = GridSolver(
                    topology, weights, approximate_factor(topology, weights), like, kernels
                )
                kept = topology.cache["solver"] = device, weights, solver
            return kept[2]
    factor = approximate_factor(topology, weights)
    return host_solver(topology, weights, factor, np.float32 if single else np.float64)


def known_solves(like: Array) -> Arrays:
    """Return solves on two weightings of a small graph, for the first-use comparison.

    On a GPU it has plain levels, merged ones, and a row that a whole block shares.
    """
    rng, seed, backend = np.random.default_rng(0), Stream(1, 2), backend_of(like)
    edges = np.concatenate([rng.integers(0, 8, (24, 2)), [[8, 9], [9, 10]]])
    topology = Topology(17, np.concatenate([edges, [[0, v] for v in range(12, 17)]])).tiled(2)
    weights, currents = (
        rng.uniform(1, 2, len(topology.links)),
        topology.centred(rng.random((34, 3))),
    )
    factor, tolerance = approximate_factor(topology, weights), 20 * backend.eps(like.dtype)
    kernels = trusted_runner(like, "graph", known_solves)
    if kernels and kernels.card:
        solver: Solver = GridSolver(topology, weights, factor, like, kernels, merged_nodes=11)
    else:
        dtype = np.float32 if backend.is_single(like.dtype) else np.float64
        solver = host_solver(topology, weights, factor, dtype)
    solved = [solver.solve(currents, tolerance), solver.embed(range(32, 37), seed, tolerance)]
    distances = [
        solver.distances(topology.links, range(35), seed, tolerance, is_local)
        for is_local in (False, True)
    ]
    return [x[None] for x in (*map(topology.centred, solved), *distances)]
