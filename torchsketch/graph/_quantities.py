"""The quantities of a graph that have a gradient in its weights, on the host.

Each is a `Query` of whole numbers on a `Subject` of arrays, so that a traced program can hold it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchsketch._core import Array, HostArray, Stream
from torchsketch.graph._circuit import Circuit, Pairs
from torchsketch.graph._route import ResistanceMethod, Route
from torchsketch.graph.iterative import Probes
from torchsketch.graph.structure import Progress, Topology, potential_differences

RESISTANCES, DIAGONAL, KIRCHHOFF_INDEX, KIRCHHOFF_INDICES, CONNECTIVITY = range(5)
#: Exported programs store a method as its place here.
METHODS: tuple[ResistanceMethod, ...] = ("exact", "sketch", "auto")


class Query(NamedTuple):
    kind: int
    nodes: int
    #: How many numbers it gives for each weighting.
    size: int
    #: For resistances: the place of the method in METHODS, and the fields of Probes.
    method: int = 0
    probes: int = 0
    key_low: int = 0
    key_high: int = 0
    part: int = 0
    parts: int = 1

    def sketch(self, like: Array) -> Probes:
        return Probes(self.probes, Stream(self.key_low, self.key_high), like, self.part, self.parts)


class _SortedPairs(NamedTuple):
    """Which pairs lie across components, which need solving, and those pairs."""

    apart: HostArray
    live: HostArray
    solved: Pairs


class Subject:
    """The edges and pairs that a query is about, with the work that is done on them only once."""

    def __init__(
        self, topology: Topology, pairs: HostArray | None = None, progress: Progress | None = None
    ) -> None:
        self.topology, self.progress = topology, progress
        self.pairs = topology.edges[:0] if pairs is None else pairs
        self._sorted: _SortedPairs | None = None

    def sorted_pairs(self, topology: Topology) -> _SortedPairs:
        """Zero weights may leave a weighting with another topology than the graph's."""
        found = self._sorted
        if found is None or found.solved.topology is not topology:
            apart, live = topology.separates(self.pairs)
            solved = Pairs(topology, self.pairs.compress(live, axis=0))
            found = self._sorted = _SortedPairs(apart, live, solved)
        return found


class Quantity:
    """A query's values for one weighting, and the gradient of their inner products."""

    def __init__(self, query: Query, subject: Subject, like: Array) -> None:
        self.query, self.subject, self.like = query, subject, like

    def value(self, circuit: Circuit) -> HostArray:
        raise NotImplementedError

    def pullback(self, circuit: Circuit, cotangent: HostArray) -> HostArray:
        """In the weights of the links."""
        raise NotImplementedError


class _Resistances(Quantity):
    def _route(self, pairs: Pairs) -> Route:
        return pairs.route(METHODS[self.query.method], self.query.probes)

    def value(self, circuit: Circuit) -> HostArray:
        apart, live, solved = self.subject.sorted_pairs(circuit.topology)
        R = np.where(apart, math.inf, 0)
        if not len(solved.ends):
            return R
        route = self._route(solved)
        if route is Route.SKETCH:
            R[live] = self.query.sketch(self.like).resistances(circuit, solved.ends)
        else:
            R[live] = circuit.resistances(solved, route)
        return R

    def pullback(self, circuit: Circuit, cotangent: HostArray) -> HostArray:
        _, live, solved = self.subject.sorted_pairs(circuit.topology)
        if not len(solved.ends):
            return np.zeros(len(circuit.weights))
        route = self._route(solved)
        if route is Route.SKETCH:
            return self.query.sketch(self.like).pullback(circuit, solved.ends, cotangent[live])
        return circuit.resistances_pullback(solved, route, cotangent[live])


class _Diagonal(Quantity):
    def value(self, circuit: Circuit) -> HostArray:
        return circuit.diagonal()

    def pullback(self, circuit: Circuit, cotangent: HostArray) -> HostArray:
        return circuit.diagonal_pullback(cotangent)


class _KirchhoffIndex(Quantity):
    """n trace(L^+) of each group of nodes: the whole graph, or each component of its edges."""

    def _groups(self) -> HostArray:
        components = self.subject.topology.components
        return components if self.query.kind == KIRCHHOFF_INDICES else np.zeros_like(components)

    def _factors(self, topology: Topology) -> HostArray:
        """For each node, the size of its group; or 0 if the weights leave that in pieces."""
        sizes = np.bincount(self._groups())[self._groups()]
        return np.where(topology.component_sizes[topology.components] == sizes, sizes, 0)

    def value(self, circuit: Circuit) -> HostArray:
        groups, factors, count = self._groups(), self._factors(circuit.topology), self.query.size
        is_split = np.bincount(groups, factors == 0, count) > 0
        return np.where(
            is_split, math.inf, np.bincount(groups, factors * circuit.diagonal(), count)
        )

    def pullback(self, circuit: Circuit, cotangent: HostArray) -> HostArray:
        return circuit.diagonal_pullback(
            self._factors(circuit.topology) * cotangent[self._groups()]
        )


class _Connectivity(Quantity):
    def value(self, circuit: Circuit) -> HostArray:
        return np.array([circuit.fiedler()[0]])

    def pullback(self, circuit: Circuit, cotangent: HostArray) -> HostArray:
        return cotangent * potential_differences(circuit.fiedler()[1], circuit.topology.links) ** 2


QUANTITIES: dict[int, type[Quantity]] = {
    RESISTANCES: _Resistances,
    DIAGONAL: _Diagonal,
    KIRCHHOFF_INDEX: _KirchhoffIndex,
    KIRCHHOFF_INDICES: _KirchhoffIndex,
    CONNECTIVITY: _Connectivity,
}
