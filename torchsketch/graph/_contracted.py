"""Circuits in which some nodes have one potential, and so are solved as one node."""

from __future__ import annotations

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph._circuit import Accuracy, Circuit
from torchsketch.graph._pairs import Pairs
from torchsketch.graph.iterative import Probes
from torchsketch.graph.structure import Topology, sums_by, tiled_nodes


def _contracted(circuit: Circuit, terminal: HostArray) -> tuple[Circuit, HostArray]:
    """Return the circuit with `terminal` and each short circuit as one node, and the node map."""
    topology, single = circuit.topology, circuit.topology.single
    shorts = topology.links[np.isinf(circuit.weights)]  # A tiled graph has none.
    size, index = single.joined(
        np.concatenate([shorts, np.stack([terminal[1:], terminal[:-1]], axis=1)])
    )
    inner = Topology(size, index[single.links]).tiled(topology.copies)
    weights = inner.link_weights(circuit.weights)
    return Circuit(inner, weights, circuit.progress, circuit.repeats), tiled_nodes(
        index, size, topology.copies
    )


class Shorted(Circuit):
    """Some links have infinite weights. Nothing changes with those, so their gradients are zero."""

    def __init__(self, given: Circuit) -> None:
        super().__init__(given.topology, given.weights, given.progress, given.repeats)
        self._inner, self._index = _contracted(given, np.zeros(0, int))

    def without_shorts(self, pairs: HostArray) -> tuple[Circuit, HostArray]:
        return self._inner, self._index[pairs]

    def solves_directly(self, solves: float) -> bool:
        """Return True, as only the inner circuit has a solver to choose."""
        return True

    def solve(self, currents: HostArray, solves: float = 0) -> HostArray:
        centred = self.topology.centred
        with np.errstate(invalid="ignore"):
            inner = sums_by(self._index, centred(currents))
        return centred(self._inner.solve(inner, solves)[self._index])

    def _apart(self, pairs: Pairs) -> tuple[HostArray, Pairs]:
        ends = self._index[pairs.ends]
        apart = ends[:, 0] != ends[:, 1]
        return apart, Pairs(self._inner.topology, ends[apart])

    def resistances(self, pairs: Pairs, accuracy: Accuracy) -> HostArray:
        (apart, inner), R = self._apart(pairs), np.zeros(len(pairs.ends))
        if apart.any():
            R[apart] = self._inner.resistances(inner, accuracy)
        return R

    def resistances_pullback(
        self, pairs: Pairs, accuracy: Accuracy, cotangent: HostArray
    ) -> HostArray:
        apart, inner = self._apart(pairs)
        if not apart.any():
            return np.zeros(len(self.weights))
        gradient = self._inner.resistances_pullback(inner, accuracy, cotangent[apart])
        return self._inner.topology.on_edges(gradient)

    def embedding(self, sketch: Probes) -> HostArray:
        return self.topology.centred(self._inner.embedding(sketch)[self._index])

    def _sketch_of_diagonal(self, accuracy: Accuracy) -> Probes | None:
        """Return None, as the mean is over the original nodes, which a sketch does not know."""
        return None


class Grounded:
    """Some nodes are held at zero in each copy, and take up the current of their components."""

    def __init__(self, given: Circuit, fixed: HostArray) -> None:
        self.topology, (self._inner, self._index) = given.topology, _contracted(given, fixed)
        topology, components = self.topology, self.topology.components
        self._grounds = self._index[topology.tile(fixed[:1])]
        self._is_held = np.isin(components, components[topology.tile(fixed)])[:, None]

    def solve(self, currents: HostArray, solves: float = 0) -> HostArray:
        """Return the potentials. On a component that has no such node, they are L^+ currents."""
        centred, copies, nodes = (
            self.topology.centred,
            self.topology.copies,
            self.topology.single.size,
        )
        ground = self._grounds.repeat(nodes)
        with np.errstate(invalid="ignore"):
            currents = np.where((self._index == ground)[:, None], 0, currents)
            inner = sums_by(self._index, np.where(self._is_held, currents, centred(currents)))
            held = np.where(self._is_held, currents, 0).reshape(copies, nodes, currents.shape[1])
            inner[self._grounds] = -held.sum(axis=1)
        x = self._inner.solve(inner, solves)
        return np.where(self._is_held, x[self._index] - x[ground], centred(x[self._index]))
