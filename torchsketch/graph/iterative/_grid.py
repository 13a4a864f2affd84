"""Laplacian solves on a GPU, with each step across the whole grid. See kernels/cuda/graph.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchsketch._core import Array, HostArray, Stream, backend_of
from torchsketch.graph.iterative import _solver
from torchsketch.graph.iterative._local import LocalStep
from torchsketch.graph.iterative._solver import (
    DISTANCES,
    EMBED,
    LOCAL_DISTANCES,
    Factor,
    Solver,
    arcs_of,
)
from torchsketch.graph.iterative._tiles import MERGED_NODES, TILE, Stage, sweeps, tiled_rows
from torchsketch.graph.structure import Topology
from torchsketch.native import Launch, Runner, declared_enum, declared_struct
from torchsketch.native.cuda import blocks_for

_JOB = declared_struct("cuda/graph.cu", "GridArguments", before="operation")
_Operation = declared_enum("cuda/graph.cu", "GridOperation")
_PANEL, _THREADS = 32, 256
# Panels go side by side up to this many nodes and links in all. That fills any card many times
# over, and a launch still ends within milliseconds.
_MOST_AT_ONCE, _MOST_PANELS = 2**24, 128
# What the library's allocator holds in reserve does not count as free, so this much is assumed.
_LEAST_BYTES = 2**26


class GridSolver(Solver):
    """The matrices stay on the device of `like`, in its precision. A call has its own vectors."""

    def __init__(
        self,
        topology: Topology,
        weights: HostArray,
        factor: Factor,
        like: Array,
        kernels: Runner,
        merged_nodes: int = MERGED_NODES,
    ) -> None:
        self._backend, self._like, self._kernels = backend_of(like), like, kernels
        super().__init__(
            topology, factor, np.float32 if self._backend.is_single(like.dtype) else np.float64
        )
        nodes, self._height = np.arange(self._size), self._size + merged_nodes
        arcs, firsts = tiled_rows(
            arcs_of(topology, factor.place), nodes // self._nodes, nodes, nodes
        )
        up, down = sweeps(factor, merged_nodes)
        self._adjacency, self._lower, self._upper = (
            list(map(self._moved, x))
            for x in (arcs._replace(values=weights[arcs.values >> 1]), up.rows, down.rows)
        )
        self._whole, self._up, self._down = Stage(0, int(firsts[-1])), up.stages, down.stages
        inverse_degrees = LocalStep(self._size, factor.place[topology.links], weights).inverses
        others = (
            factor.inverses,
            inverse_degrees,
            arcs.values % (2 * self._edges),
            firsts.astype(np.int32),
        )
        self._others = list(map(self._moved, others))

    def _moved(self, x: HostArray) -> Array:
        return self._backend.adopted(
            np.array(x, self._dtype if x.dtype.kind == "f" else x.dtype, order="C"), self._like
        )

    @property
    def stride(self) -> int:
        """Return how many probes run at once: those of use that half of the free memory holds."""
        rows = 4 * self._height + self._whole.tile_count + 4 * self._copies
        panel_bytes = rows * _PANEL * np.dtype(self._dtype).itemsize + 4 * self._edges
        fitting = max(self._kernels.free_bytes() // 2, _LEAST_BYTES) // panel_bytes
        useful = _MOST_AT_ONCE // (self._size + self._copies * self._edges)
        return _PANEL * max(min(fitting, useful, _MOST_PANELS), 1)

    def _run(
        self, operation: int, values: Any, probes: range, seed: Stream, tolerance: float
    ) -> HostArray:
        pairs, stride, parts = (
            self._moved(values) if operation >= DISTANCES else None,
            self.stride,
            [],
        )
        for first in range(0, len(probes), stride):
            panels = _Panels(self, probes[first : first + stride], seed, tolerance, pairs)
            if operation >= EMBED:
                panels.draw_probes()
            else:
                panels.set_currents(values[:, first : first + stride])
            panels.solve()
            parts.append(
                panels.potentials()
                if pairs is None
                else panels.distances(operation == LOCAL_DISTANCES)
            )
            del panels  # before the next ones take their memory
        return (
            np.concatenate(parts, axis=1) if pairs is None else np.sum(parts, axis=0, dtype=float)
        )


class _Panels:
    """The vectors of the right-hand sides that are solved side by side, and the steps on them."""

    def __init__(
        self, solver: GridSolver, probes: range, seed: Stream, tolerance: float, pairs: Array | None
    ) -> None:
        self._solver, self._backend, like = solver, solver._backend, solver._like
        self._count, self._tolerance = len(probes), tolerance
        backend, count = self._backend, blocks_for(len(probes), _PANEL)
        self._panels, self._pair_count = count, 0 if pairs is None else pairs.shape[0]
        self._vectors: Any = backend.full((4, count, solver._height, _PANEL), 0, like)
        self._scalars = backend.full((4, count, solver._copies, _PANEL), 0, like)
        self._distances = backend.empty((self._pair_count,), like)
        self._arrays = [
            *(self._vectors[k] for k in range(4)),
            self._scalars,
            backend.empty((count, solver._whole.tile_count, _PANEL), like),
            backend.empty((count, solver._edges + 4), like, backend.xp.int32),
            self._distances if pairs is None else pairs,
            self._distances,
            *solver._others,
        ]
        sizes = solver._copies, solver._nodes, solver._edges, solver._height
        self._numbers = (
            seed.halves()[0],
            *sizes,
            probes.start,
            len(probes),
            count,
            self._pair_count,
            tolerance,
        )
        self._jobs = [self._job(x) for x in (solver._adjacency, solver._lower, solver._upper)]

    def _job(self, rows: list[Array]) -> bytes:
        return _JOB.pack(*self._numbers, *map(self._backend.address, [*self._arrays, *rows]))

    def _launch(
        self, entry: str, blocks: int, job: bytes, operation: int = 0, stage: Stage | None = None
    ) -> None:
        shared = 2 * TILE * _PANEL * np.dtype(self._solver._dtype).itemsize
        launch = Launch(blocks, _THREADS, shared)
        self._solver._kernels.run(operation, job, entry, launch, *(stage or self._solver._whole))

    def _pass(self, operation: int) -> None:
        self._launch(
            "graph_pass", self._panels * self._solver._whole.tile_count, self._jobs[0], operation
        )

    def _set(self, operation: int) -> None:
        self._launch("graph_scalars", self._panels * self._solver._copies, self._jobs[0], operation)

    def _sweep(self, operation: int, job: bytes, stages: list[Stage]) -> None:
        for stage in stages:
            self._launch("graph_sweep", self._panels * stage.tile_count, job, operation, stage)

    def draw_probes(self) -> None:
        threads = self._panels * blocks_for(self._solver._edges, 4)
        self._launch("graph_words", blocks_for(threads, _THREADS), self._jobs[0])
        self._pass(_Operation.PROBES)

    def set_currents(self, currents: HostArray) -> None:
        padded = np.pad(currents, [(0, 0), (0, -self._count % _PANEL)])
        by_panels = padded.reshape(len(padded), self._panels, _PANEL).swapaxes(0, 1)
        self._vectors[1, :, : len(padded)] = self._solver._moved(by_panels)

    def has_converged(self) -> bool:
        """Return whether all have converged. Only here does the host wait, and Ctrl-C act."""
        energy, goal = self._backend.to_host(self._scalars[:2])
        return bool(np.all(energy <= goal))

    def solve(self) -> None:
        def sweep_up(then: int) -> None:
            self._sweep(_Operation.SWEEP_UP, self._jobs[1], self._solver._up)
            self._pass(_Operation.ENERGY)
            self._set(then)

        sweep_up(_Operation.SET_GOAL)
        for _ in range(_solver.MOST_ITERATIONS):
            self._sweep(_Operation.SWEEP_DOWN, self._jobs[2], self._solver._down)
            self._pass(_Operation.MULTIPLY)
            self._set(_Operation.SET_STEP)
            sweep_up(_Operation.SET_TURN)
            if self.has_converged():
                return self._pass(_Operation.LAST_STEP)
        raise _solver.not_converged(self._tolerance)

    def potentials(self) -> HostArray:
        x = self._backend.to_host(self._vectors[0])[:, : self._solver._size]
        return np.concatenate(x, axis=1)[:, : self._count]

    def distances(self, is_local: bool) -> HostArray:
        if is_local:
            self._pass(_Operation.AVERAGE)
            self._arrays[0] = self._arrays[3]  # z in the place of x
        if self._pair_count:
            self._launch(
                "graph_distances",
                blocks_for(self._pair_count, TILE),
                self._job(self._solver._adjacency),
            )
        return self._backend.to_host(self._distances)
