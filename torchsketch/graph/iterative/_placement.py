"""Finds the solver for a sketch: on the device of the weights, if its kernels are sound."""

from __future__ import annotations

import numpy as np

from torchsketch._core import Array, ConvergenceError, HostArray, Stream, backend_of
from torchsketch.backends.native import choosing, require_agreement, runner
from torchsketch.graph.iterative._grid import GridSolver
from torchsketch.graph.iterative._panels import host_solver
from torchsketch.graph.iterative._solver import Solver, approximate_factor
from torchsketch.graph.structure import Topology

# Beyond this ratio of weights, float32 potentials would blur the drops across heavy edges.
_SINGLE_RANGE = 1e3


def sketch_solver(topology: Topology, weights: HostArray, like: Array) -> Solver:
    """That of a GPU is kept with the topology, until other weights or another device ask."""
    live, backend = weights[weights > 0], backend_of(like)
    single = np.min(live, initial=1) * _SINGLE_RANGE >= np.max(live, initial=0)
    if backend.place(like) == "cuda" and len(weights):
        like = backend.empty((1,), like, backend.float32 if single else backend.float64)
        if kernels := runner(backend, like, "graph", compare_graph_kernel):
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


def compare_graph_kernel(like: Array) -> None:
    """Raises Mismatch if the kernel beside `like` is wrong on two weightings of a small graph.

    On a GPU it has plain levels, merged ones, and a row that a whole block shares.
    """
    rng, seed, backend = np.random.default_rng(0), Stream(1, 2), backend_of(like)
    edges = np.concatenate([rng.integers(0, 8, (24, 2)), [[8, 9], [9, 10]]])
    topology = Topology(17, np.concatenate([edges, [[0, v] for v in range(12, 17)]])).tiled(2)
    weights, currents = (
        rng.uniform(1, 2, len(topology.links)),
        topology.centred(rng.random((34, 3))),
    )
    factor, eps = approximate_factor(topology, weights), backend.eps(like.dtype)

    def results(solver: Solver) -> list[HostArray]:
        solved = [solver.solve(currents, 20 * eps), solver.embed(range(32, 37), seed, 20 * eps)]
        distances = [
            solver.distances(topology.links, range(35), seed, 20 * eps, x) for x in (False, True)
        ]
        return [*map(topology.centred, solved), *distances]

    with choosing("off"):
        expected = results(host_solver(topology, weights, factor))
    kernels = runner(backend, like, "graph", compare_graph_kernel)
    if kernels and kernels.card:
        solver: Solver = GridSolver(topology, weights, factor, like, kernels, merged_nodes=11)
    else:
        solver = host_solver(
            topology, weights, factor, np.float32 if backend.is_single(like.dtype) else np.float64
        )
    try:
        found = results(solver)
    except ConvergenceError:
        found = None
    require_agreement(found, expected, eps)
