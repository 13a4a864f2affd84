"""Effective resistance, exact or sketched."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from torchsketch.backends import Array, backend_of
from torchsketch.backends._host import require_memory, untraced
from torchsketch.graph._circuit import Circuit, Progress
from torchsketch.graph._elimination import plain_pattern
from torchsketch.graph._graph import Graph, node_pairs
from torchsketch.graph._primitives import Quantity, circuits
from torchsketch.graph._sketch import Probes, probes_for
from torchsketch.graph._topology import Topology
from torchsketch.linalg._arguments import require_choice, stream_for, whole_number


def require_graph(g: Any) -> None:
    if not isinstance(g, Graph):
        raise TypeError(
            f"g must be a Graph, but is a {type(g).__module__}.{type(g).__name__}; "
            "make one with Graph.from_edges, from_adjacency or from_networkx"
        )


def pairs_of(g: Graph, pairs: Any) -> Array:
    require_graph(g)
    return g._topology.edges if pairs is None else node_pairs("pairs", pairs, g.num_nodes)


def sketch_of(g: Graph, eps: float | None, probes: int | None, seed: int | None) -> Probes:
    if (eps is None) == (probes is None):
        raise ValueError("a sketch needs either eps or probes, and not both")
    if eps is not None and not 0 < eps < 1:
        raise ValueError(
            f"eps must lie between 0 and 1, but is {eps}; leave it out for exact values"
        )
    count = whole_number("probes", probes, 1) if eps is None else probes_for(eps)
    return Probes(count, stream_for(seed), backend_of(g.weights).empty((0,), g.weights))


def _sketch_is_cheaper(g: Graph, probes: Probes, pair_count: int) -> bool:
    """Costs are in multiply-adds of elimination, measured on road, mesh and social graphs."""
    size = g.num_nodes + len(g._topology.links)
    sketch = probes.count * (5 * size + pair_count)
    if sketch < 1000 * size:  # the ordering alone would take longer
        return size > 2000
    return sketch < min(plain_pattern(g._topology).work, 60 * size * pair_count)


def resistance_quantity(
    g: Graph, pairs: Array, probes: Probes | None, progress: Progress | None = None
) -> Quantity:
    @functools.lru_cache(maxsize=1)
    def sorted_out(topology: Topology) -> tuple[Array, Array, Array]:
        """Which pairs lie across components, which need solving, and those pairs."""
        apart, live = topology.separates(pairs)
        return apart, live, pairs.compress(live, axis=0)

    def value(circuit: Circuit) -> Array:
        apart, live, solved = sorted_out(circuit.topology)
        R = np.where(apart, math.inf, 0)
        if len(solved):
            R[live] = probes.resistances(circuit, solved) if probes else circuit.resistances(solved)
        return R

    def pullback(circuit: Circuit, cotangent: Array) -> Array:
        _, live, solved = sorted_out(circuit.topology)
        if probes and len(solved):
            return probes.pullback(circuit, solved, cotangent[live])
        return circuit.resistances_pullback(solved, cotangent[live])

    return Quantity(g._topology, len(pairs), value, pullback, progress)


def chosen_sketch(
    g: Graph, pairs: Array, eps: float | None, probes: int | None, method: str, seed: int | None
) -> Probes | None:
    """None for the exact method."""
    require_choice("method", method, ("auto", "exact", "sketch"))
    if method != "sketch" and eps is None and probes is None:
        return None
    sketch = sketch_of(g, eps, probes, seed)
    if method == "auto" and eps:
        return sketch if _sketch_is_cheaper(g, sketch, len(pairs)) else None
    return None if method == "exact" else sketch


@untraced
def effective_resistance(
    g: Graph,
    pairs: Any = None,
    *,
    eps: float | None = None,
    probes: int | None = None,
    method: str = "auto",
    seed: int | None = None,
    progress: Progress | None = None,
) -> Array:
    """R(i, j) = (e_i - e_j)' L^+ (e_i - e_j) for each pair (..., k); inf across components.

    It is differentiable in the weights. The exact method costs what the fill of the graph does, and
    the sketch O(m) for each probe.

    Args:
        pairs: Node numbers of shape (k, 2); by default `g.edges`.
        eps: Allows each value to be off by a factor 1 +- eps, with probability 99%.
        probes: In place of `eps`, the size of the sketch. The RMS error is sqrt(2 / probes).
        method: "exact" or "sketch". "auto" is exact without `eps` and `probes`, sketches with
            `probes`, and takes whichever looks cheaper with `eps`.
        seed: Seeds the sketch.
        progress: Is called now and then with the share of an iterative solve that is done.

    >>> effective_resistance(Graph.from_edges([[0, 1], [1, 2], [3, 4]]), [[0, 2], [0, 3]])
    array([ 2., inf])
    """
    wanted = pairs_of(g, pairs)
    sketch = chosen_sketch(g, wanted, eps, probes, method, seed)
    return g._result(resistance_quantity(g, wanted, sketch, progress).of(g))


@untraced
def resistance_embedding(
    g: Graph, *, eps: float | None = None, probes: int | None = None, seed: int | None = None
) -> Array:
    """Points Z (..., n, probes) with |Z_i - Z_j|^2 ~ R(i, j) within each component.

    The arguments are those of `effective_resistance`. Each component is centred, so |Z_i|^2
    estimates diag(L^+). The result is a constant to autograd.

    >>> resistance_embedding(Graph.from_edges([[0, 1], [1, 2]]), probes=8, seed=0).shape
    (3, 8)
    """
    require_graph(g)
    sketch = sketch_of(g, eps, probes, seed)
    shape = (*g.weights.shape[:-1], g.num_nodes, sketch.count)
    require_memory(
        16 * math.prod(shape), "this embedding", "effective_resistance never holds all probes"
    )
    found = [sketch.embedding(circuit) for circuit, _ in circuits(g._topology, g._conductances())]
    return g._result(np.array(found).reshape(shape))
