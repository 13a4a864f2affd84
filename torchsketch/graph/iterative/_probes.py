"""Resistances as squared distances between random potentials (Spielman and Srivastava, 2011)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchsketch._core import Array, HostArray, Stream, backend_of
from torchsketch.graph.iterative._panels import PanelSolver, approximate_factor
from torchsketch.graph.structure import Weighting, adjacency, potential_differences

# Beyond this ratio of weights, float32 potentials would blur the drops across heavy edges.
_SINGLE_RANGE = 1e3
# About this many node and link visits pass between reports of progress.
_WORK_PER_ROUND = 2e7


def probes_for(eps: float) -> int:
    """The fewest probes that keep a value within 1 +- eps with probability 99%.

    An estimate is at worst chi-squared. A tenth of eps and half the risk are kept for the solver.
    """
    from scipy.special import chdtr, chdtrc

    count = math.ceil(12 / eps**2)
    while chdtr(count, count * (1 - 0.9 * eps)) + chdtrc(count, count * (1 + 0.9 * eps)) > 0.005:
        count += 1 + count // 100
    return count


@dataclass(frozen=True)
class Probes:
    count: int
    seed: Stream
    #: An array on the device to solve on.
    like: Array
    #: Only part `part` of `parts` is solved, and the results of all parts add up to the whole.
    part: int = 0
    parts: int = 1

    @property
    def tolerance(self) -> float:
        """The solver's error does not average out, so it must be far under sqrt(2 / count)."""
        return min(0.02, 0.12 / math.sqrt(self.count))

    def _rounds(
        self, circuit: Weighting, longest: float = math.inf
    ) -> Iterator[tuple[PanelSolver, float, range]]:
        """The solver for weights divided by a scale, that scale, and each range of probes."""
        topology, backend, weights = circuit.topology, backend_of(self.like), circuit.weights
        scale = float(np.max(weights, initial=0)) or 1.0
        single = np.min(weights[weights > 0], initial=scale) * _SINGLE_RANGE >= scale
        like = self.like if backend.place(self.like) == "cuda" else np.zeros(1)
        xp = backend_of(like).xp
        like = backend_of(like).empty((1,), like, xp.float32 if single else xp.float64)
        solver = PanelSolver(
            topology, weights / scale, approximate_factor(topology, weights / scale, like), like
        )
        many = min(_WORK_PER_ROUND / (topology.size + len(weights) + 1), longest, 4096)
        step = solver.stride * max(int(many // solver.stride), 1)
        # A kernel draws the signs of 32 probes together.
        words = -(-self.count // 32)
        begin, end = (
            min(words * k // self.parts * 32, self.count) for k in (self.part, self.part + 1)
        )
        for first in range(begin, end, step):
            yield solver, scale, range(first, min(first + step, end))
            circuit.progress(min((first + step - begin) / (end - begin), 1))

    def embedding(self, circuit: Weighting) -> HostArray:
        Z = np.empty((circuit.topology.size, self.count))
        for solver, scale, some in self._rounds(circuit):
            found = solver.embed(some, self.seed, self.tolerance).astype(float)
            Z[:, some.start : some.stop] = circuit.topology.centred(found) / math.sqrt(
                scale * self.count
            )
        return Z

    def resistances(self, circuit: Weighting, pairs: HostArray) -> HostArray:
        R = np.zeros(len(pairs))
        for solver, scale, some in self._rounds(circuit):
            R += solver.distances(pairs, some, self.seed, self.tolerance) / scale
        return R / self.count

    def pullback(self, circuit: Weighting, pairs: HostArray, cotangent: HostArray) -> HostArray:
        """An unbiased estimate of the exact gradient, -b' L^+ G L^+ b, as E[z z'] = L^+.

        G is the Laplacian of the pairs, weighted by the cotangent.
        """
        links, peak = circuit.topology.links, np.max(np.abs(cotangent), initial=0) or 1.0
        if not np.isfinite(peak):
            return np.full(len(links), np.nan)
        G, gradient = (
            adjacency(circuit.topology.size, pairs, cotangent / peak),
            np.zeros(len(links)),
        )
        for solver, scale, some in self._rounds(circuit, 32):
            z = solver.embed(some, self.seed, self.tolerance).astype(float)
            y = solver.solve(G.sum(axis=1)[:, None] * z - G @ z, self.tolerance)
            gradient -= (
                np.sum(potential_differences(z, links) * potential_differences(y, links), axis=1)
                / scale
                / scale
            )
        return gradient * peak / self.count
