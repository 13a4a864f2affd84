"""The quadratic forms b'L^+ b that probes estimate: an exact part, and a mean of squares."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchsketch._core import HostArray, Stream
from torchsketch.graph.exact import Pattern, peeled
from torchsketch.graph.iterative._local import LocalStep
from torchsketch.graph.iterative._solver import Solver
from torchsketch.graph.structure import Topology, Weighting, adjacency, sorting_order, sums_by

# Nodes of at most this degree are eliminated before a sketch, if they have this share of all
# ends of links. Up to there, the fill costs less than the probes that are saved.
_ELIMINATED_DEGREE, _LEAST_ELIMINATED = 8, 0.1


class Round(NamedTuple):
    """Some probes, and what solves for them."""

    solver: Solver
    probes: range
    seed: Stream
    tolerance: float

    def embedded(self) -> HostArray:
        return self.solver.embed(self.probes, self.seed, self.tolerance).astype(float)


class Forms:
    """For a set of vectors b. G stands for the sum of their b b', each times its cotangent."""

    def __init__(self, circuit: Weighting, count: int) -> None:
        #: Where the probes are solved.
        self.circuit, self.topology = circuit, circuit.topology
        #: The length of `squares`.
        self.count = count

    @cached_property
    def step(self) -> LocalStep:
        return LocalStep(self.topology.size, self.topology.links, self.circuit.weights)

    def exact_parts(self) -> HostArray:
        raise NotImplementedError

    def squares(self, some: Round) -> HostArray:
        """Return the sum of (b'Pz)^2 over these probes."""
        raise NotImplementedError

    def finished(self, means: HostArray) -> HostArray:
        """Return the sketched part of each form, from the means of `squares`."""
        return means

    def entries(self, cotangent: HostArray) -> tuple[HostArray, HostArray]:
        """Return the entries of G on its diagonal, and at the links."""
        raise NotImplementedError

    def product(self, cotangent: HostArray) -> Callable[[HostArray], HostArray]:
        """Return the function that multiplies by G."""
        raise NotImplementedError


class PairForms(Forms):
    """b = e_u - e_v, for distinct nodes of one component. Without `is_local`, K = 0 and P = I."""

    def __init__(self, circuit: Weighting, pairs: HostArray, is_local: bool = True) -> None:
        super().__init__(circuit, len(pairs))
        self._pairs, self._is_local = pairs, is_local

    @cached_property
    def _links(self) -> HostArray:
        return self.topology.links_of(self._pairs)

    def exact_parts(self) -> HostArray:
        if not self._is_local:
            return np.zeros(len(self._pairs))
        (first, second), inverses = self._pairs.T, self.step.inverses
        between = np.append(self.step.on_links(), 0)[self._links]
        return np.maximum(inverses[first] + inverses[second] - 2 * between, 0)

    def squares(self, some: Round) -> HostArray:
        solver, probes, seed, tolerance = some
        return solver.distances(self._pairs, probes, seed, tolerance, self._is_local)

    def entries(self, cotangent: HostArray) -> tuple[HostArray, HostArray]:
        diagonal = np.bincount(self._pairs.ravel(), cotangent.repeat(2), self.topology.size)
        return diagonal, -np.bincount(self._links + 1, cotangent, len(self.topology.links) + 1)[1:]

    def product(self, cotangent: HostArray) -> Callable[[HostArray], HostArray]:
        between = adjacency(self.topology.size, self._pairs, cotangent)
        totals = between.sum(axis=1)[:, None]
        return lambda Z: totals * Z - between @ Z


def _core_of(topology: Topology) -> tuple[Pattern, Topology] | None:
    """Return the elimination of the nodes of low degree, and what it leaves, if they are many."""
    single = topology.single
    degrees = np.bincount(single.links.ravel(), minlength=single.size)
    if degrees[degrees <= _ELIMINATED_DEGREE].sum() < _LEAST_ELIMINATED * degrees.sum():
        return None
    order, rest, arcs = peeled(single, _ELIMINATED_DEGREE)
    # With hubs last, no column is long.
    rest = rest[sorting_order(degrees[rest])]
    fill = arcs.compress(arcs[:, 0] < arcs[:, 1], axis=0)
    order, last, fill = map(topology.tile, (order, rest, fill))
    pattern = Pattern(topology, np.concatenate([order, last]), fill, len(order))
    if pattern.work == np.inf:
        return None
    links = pattern.remaining_links()
    return pattern, Topology(len(rest), links[: len(links) // topology.copies]).tiled(
        topology.copies
    )


class _CoreForms(PairForms):
    """Links of a graph, through those of the core that an exact elimination leaves of it.

    Substituting back is linear in the core's resistances, apart from the 1 / d of each step. So it
    turns their exact parts, and their squared distances, into those of the graph's links.
    """

    def __init__(
        self, circuit: Weighting, links: HostArray, pattern: Pattern, core: Topology
    ) -> None:
        self._pattern, self._wanted, self._factor = pattern, links, pattern.factor(circuit.weights)
        weights = pattern.remaining_weights(*self._factor)
        super().__init__(Weighting(core, weights, circuit.progress), core.edges)

    def exact_parts(self) -> HostArray:
        return self._pattern.substituted(*self._factor, super().exact_parts())[self._wanted]

    def finished(self, means: HostArray) -> HostArray:
        multipliers, inverses = self._factor
        substituted = self._pattern.substituted(multipliers, np.zeros_like(inverses), means)
        return np.maximum(substituted[self._wanted], 0)


def forms_of_pairs(circuit: Weighting, pairs: HostArray) -> Forms:
    """Return the forms whose sketched part is smallest. They serve for values only."""
    topology = circuit.topology
    links = topology.links_of(pairs)
    if (links >= 0).all():
        if "core" not in topology.cache:
            topology.cache["core"] = _core_of(topology)
        if topology.cache["core"]:
            return _CoreForms(circuit, links, *topology.cache["core"])
    return PairForms(circuit, pairs)


class DiagonalForms(Forms):
    """b = e_v less the mean over its component, for each node. With `groups`, their sums."""

    def __init__(self, circuit: Weighting, groups: HostArray | None = None) -> None:
        super().__init__(circuit, circuit.topology.size)
        self._groups, components = groups, self.topology.components
        self._shares = 1 / self.topology.component_sizes[components]

    def _totals(self, x: HostArray) -> HostArray:
        """Return the sum over each node's component."""
        return sums_by(self.topology.components, x)[self.topology.components]

    def exact_parts(self) -> HostArray:
        means = self.step.times(self._shares)
        of_nodes = self.step.inverses - 2 * means + self._totals(self._shares * means)
        return self.finished(np.maximum(of_nodes, 0))

    def squares(self, some: Round) -> HostArray:
        points = self.topology.centred(self.step.averaged(some.embedded()))
        return np.einsum("vk,vk->v", points, points)

    def finished(self, means: HostArray) -> HostArray:
        return means if self._groups is None else sums_by(self._groups, means)

    def entries(self, cotangent: HostArray) -> tuple[HostArray, HostArray]:
        halves = self._shares * (self._shares * self._totals(cotangent) / 2 - cotangent)
        return cotangent + 2 * halves, halves[self.topology.links].sum(axis=1)

    def product(self, cotangent: HostArray) -> Callable[[HostArray], HostArray]:
        centred = self.topology.centred
        return lambda Z: centred(cotangent[:, None] * centred(Z))
