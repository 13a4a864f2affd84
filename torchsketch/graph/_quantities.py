"""The quantities of a graph that have a gradient in its weights, on the host.

Each is a `Query` of whole numbers on a `Subject` of arrays, so that a traced program can hold it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import Array, HostArray, Stream, replaced
from torchsketch.graph._circuit import Accuracy, Circuit
from torchsketch.graph._fiedler import fiedler
from torchsketch.graph._pairs import Pairs
from torchsketch.graph._route import Problem, ResistanceMethod, weightings_at_once
from torchsketch.graph.exact import SmallQuantity
from torchsketch.graph.iterative import Probes
from torchsketch.graph.structure import Progress, Topology, potential_differences, require_no_shorts

RESISTANCES, DIAGONAL, KIRCHHOFF_INDEX, KIRCHHOFF_INDICES, CONNECTIVITY = range(5)
FARNESS, COMMUTE_TIMES = range(5, 7)
#: Exported programs store a method as its place here.
METHODS: tuple[ResistanceMethod, ...] = ("exact", "sketch", "auto", "elimination")
_BILLION = 10**9


class Query(NamedTuple):
    kind: int
    nodes: int
    #: How many numbers it gives for each weighting.
    size: int
    #: The place of the method in METHODS, and the fields of Probes.
    method: int = 0
    probes: int = 0
    key_low: int = 0
    key_high: int = 0
    part: int = 0
    parts: int = 1
    is_local: int = 0
    billionths_of_eps: int = 0

    def allowing(self, method: ResistanceMethod, sketch: Probes | None) -> Query:
        query = replaced(self, method=METHODS.index(method))
        if sketch is None:
            return query
        return replaced(
            query,
            probes=sketch.count,
            key_low=sketch.seed.key_low,
            key_high=sketch.seed.key_high,
            part=sketch.part,
            parts=sketch.parts,
            is_local=int(sketch.is_local),
            billionths_of_eps=int(sketch.eps * _BILLION),
        )

    def accuracy(self, like: Array, pooled: Callable[[HostArray], HostArray] | None) -> Accuracy:
        seed, eps = Stream(self.key_low, self.key_high), self.billionths_of_eps / _BILLION
        fields = self.part, self.parts, bool(self.is_local), eps, pooled
        sketch = Probes(self.probes, seed, like, *fields) if self.probes else None
        return Accuracy(METHODS[self.method], sketch)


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
        #: As in Probes.
        self.pooled: Callable[[HostArray], HostArray] | None = None
        self._sorted: _SortedPairs | None = None
        self.cache: dict[Any, Any] = {}

    def tiled(self, copies: int) -> Subject:
        topology, tiling = self.topology.tiled(copies), self.cache.get("tiled")
        if tiling is None or tiling.topology is not topology:
            tiling = self.cache["tiled"] = Subject(topology, topology.tile(self.pairs))
            tiling.pooled = self.pooled
        return tiling

    def sorted_pairs(self, topology: Topology) -> _SortedPairs:
        """Return the pairs sorted for a topology, which zero weights may have changed."""
        sorted_pairs = self._sorted
        if sorted_pairs is None or sorted_pairs.solved.topology is not topology:
            apart, live = topology.separates(self.pairs)
            solved = Pairs(topology, self.pairs.compress(live, axis=0))
            sorted_pairs = self._sorted = _SortedPairs(apart, live, solved)
        return sorted_pairs


class Quantity:
    """A query's values for one weighting, and the gradient of their inner products."""

    def __init__(self, query: Query, subject: Subject, like: Array) -> None:
        self.query, self.subject, self._like = query, subject, like
        self.accuracy = query.accuracy(like, subject.pooled)

    def tiled(self, copies: int) -> Quantity:
        """Return this quantity of each copy, one after the other."""
        if copies == 1:
            return self
        query = replaced(self.query, nodes=copies * self.query.nodes, size=copies * self.query.size)
        return type(self)(query, self.subject.tiled(copies), self._like)

    def _problem(self) -> Problem:
        return self.accuracy.of_diagonal(self.subject.topology)

    def at_once(self) -> int:
        """Return how many weightings to solve together."""
        return weightings_at_once(self._problem(), self.subject.topology, self.query.size)

    def rescaled(self, values: HostArray, scales: HostArray) -> HostArray:
        """Return what the values become if the weights are multiplied by `scales`."""
        return values / scales

    def varies(self) -> HostArray | bool:
        """Return which values depend on the weights, if those keep the graph's structure."""
        return True

    def small_kind(self) -> SmallQuantity | None:
        """Return the dense kernel's name for this quantity, or None if it lacks it."""
        return None

    def value(self, circuit: Circuit) -> HostArray:
        raise NotImplementedError

    def pullback(self, circuit: Circuit, cotangent: HostArray) -> HostArray:
        """Return the gradient in the weights of the links."""
        raise NotImplementedError


class _Resistances(Quantity):
    def _problem(self) -> Problem:
        return self.accuracy.problem(self.subject.sorted_pairs(self.subject.topology).solved)

    def varies(self) -> HostArray | bool:
        return self.subject.sorted_pairs(self.subject.topology).live

    def small_kind(self) -> SmallQuantity | None:
        return SmallQuantity.RESISTANCES

    def value(self, circuit: Circuit) -> HostArray:
        apart, live, solved = self.subject.sorted_pairs(circuit.topology)
        R = np.where(apart, math.inf, 0)
        if len(solved.ends):
            R[live] = circuit.resistances(solved, self.accuracy)
        return R

    def pullback(self, circuit: Circuit, cotangent: HostArray) -> HostArray:
        _, live, solved = self.subject.sorted_pairs(circuit.topology)
        if not len(solved.ends):
            return np.zeros(len(circuit.weights))
        return circuit.resistances_pullback(solved, self.accuracy, cotangent[live])


class _CommuteTimes(_Resistances):
    """Each resistance times the sum of the degrees in its component."""

    def rescaled(self, values: HostArray, scales: HostArray) -> HostArray:
        return values

    def small_kind(self) -> SmallQuantity | None:
        return None

    def _volumes(self, circuit: Circuit) -> HostArray:
        """Return the volume of each pair's component, or 1 for a pair across components."""
        require_no_shorts(circuit.weights, "a random walk")
        topology, pairs = circuit.topology, self.subject.pairs
        owners = topology.components[topology.links[:, 0]]
        volumes = 2 * np.bincount(owners, circuit.weights, len(topology.component_sizes))
        return np.where(topology.separates(pairs)[0], 1, volumes[topology.components[pairs[:, 0]]])

    def value(self, circuit: Circuit) -> HostArray:
        return self._volumes(circuit) * super().value(circuit)

    def pullback(self, circuit: Circuit, cotangent: HostArray) -> HostArray:
        topology, R = circuit.topology, super().value(circuit)
        live, count = np.isfinite(R), len(topology.component_sizes)
        owners = topology.components[self.subject.pairs[live, 0]]
        by_volume = 2 * np.bincount(owners, cotangent[live] * R[live], count)
        by_resistance = super().pullback(circuit, cotangent * self._volumes(circuit))
        return by_resistance + by_volume[topology.components[topology.links[:, 0]]]


class _Diagonal(Quantity):
    def small_kind(self) -> SmallQuantity | None:
        return SmallQuantity.DIAGONAL

    def value(self, circuit: Circuit) -> HostArray:
        return circuit.diagonal(self.accuracy)

    def pullback(self, circuit: Circuit, cotangent: HostArray) -> HostArray:
        return circuit.diagonal_pullback(self.accuracy, cotangent)


class _Farness(_Diagonal):
    """The sum of R(v, u) over all u, which is n L^+(v, v) + trace(L^+)."""

    def varies(self) -> HostArray | bool:
        return len(self.subject.topology.component_sizes) == 1

    def small_kind(self) -> SmallQuantity | None:
        return SmallQuantity.FARNESS if self.varies() else None

    def _plus_total(self, x: HostArray) -> HostArray:
        """Return n x + sum(x), within each copy."""
        rows = x.reshape(self.subject.topology.copies, self.subject.topology.single.size)
        return (rows.shape[1] * rows + rows.sum(axis=1, keepdims=True)).ravel()

    def value(self, circuit: Circuit) -> HostArray:
        if len(circuit.topology.single.component_sizes) > 1:
            return np.full(self.query.nodes, math.inf)
        return self._plus_total(super().value(circuit))

    def pullback(self, circuit: Circuit, cotangent: HostArray) -> HostArray:
        if len(circuit.topology.single.component_sizes) > 1:
            return np.zeros(len(circuit.weights))
        return super().pullback(circuit, self._plus_total(cotangent))


class _KirchhoffIndex(Quantity):
    """n trace(L^+) of each group of nodes: the whole graph, or each component of its edges."""

    def varies(self) -> HostArray | bool:
        return len(self.subject.topology.component_sizes) == self.query.size

    def small_kind(self) -> SmallQuantity | None:
        return SmallQuantity.KIRCHHOFF_INDEX if self.varies() else None

    def _groups(self) -> HostArray:
        topology = self.subject.topology
        if self.query.kind == KIRCHHOFF_INDICES:
            return topology.components
        return np.arange(topology.copies).repeat(topology.single.size)

    def _factors(self, topology: Topology) -> HostArray:
        """Return the size of each node's group, or 0 if the weights leave that in pieces."""
        sizes = np.bincount(self._groups())[self._groups()]
        return np.where(topology.component_sizes[topology.components] == sizes, sizes, 0)

    def value(self, circuit: Circuit) -> HostArray:
        groups, factors, count = self._groups(), self._factors(circuit.topology), self.query.size
        is_split = np.bincount(groups, factors == 0, count) > 0
        if is_split.all():
            return np.full(count, math.inf)
        traces = np.pad(circuit.diagonal(self.accuracy, groups), (0, count))[:count]
        return np.where(is_split, math.inf, np.bincount(groups, minlength=count) * traces)

    def pullback(self, circuit: Circuit, cotangent: HostArray) -> HostArray:
        of_nodes = self._factors(circuit.topology) * cotangent[self._groups()]
        return circuit.diagonal_pullback(self.accuracy, of_nodes)


class _Connectivity(Quantity):
    def at_once(self) -> int:
        """Return 1, as the eigensolvers take one matrix."""
        return 1

    def value(self, circuit: Circuit) -> HostArray:
        return np.array([fiedler(circuit)[0]])

    def pullback(self, circuit: Circuit, cotangent: HostArray) -> HostArray:
        return cotangent * potential_differences(fiedler(circuit)[1], circuit.topology.links) ** 2


QUANTITIES: dict[int, type[Quantity]] = {
    RESISTANCES: _Resistances,
    DIAGONAL: _Diagonal,
    KIRCHHOFF_INDEX: _KirchhoffIndex,
    KIRCHHOFF_INDICES: _KirchhoffIndex,
    CONNECTIVITY: _Connectivity,
    FARNESS: _Farness,
    COMMUTE_TIMES: _CommuteTimes,
}
