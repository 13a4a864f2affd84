"""Smaller graphs that behave like a given one. Their weights are constants to autograd."""

from __future__ import annotations

import math

import numpy as np

from torchsketch._core import ArrayLike, backend_of, on_own_device, replaced, stream_for, words
from torchsketch.backends import untraced
from torchsketch.graph._resistance import effective_resistance
from torchsketch.graph.exact import Pattern, elimination_order, require_factor
from torchsketch.graph.structure import Graph, node_pairs, require_graph


@on_own_device
@untraced
def kron_reduce(g: Graph, nodes: ArrayLike) -> Graph:
    """The graph on `nodes` whose Laplacian is the Schur complement of L, with the same resistances.

    Its node i is `nodes[i]`, and keeps its label. Its edges may be as many as all pairs.

    >>> kron_reduce(Graph.from_edges([[0, 1], [1, 2]]), [0, 2]).weights
    array([0.5])
    """
    require_graph(g)
    topology, given = g._topology, backend_of(nodes).to_host(nodes).reshape(-1, 1)
    kept = node_pairs("nodes", np.tile(given, 2), g.num_nodes)[:, 0]
    if len(set(kept.tolist())) < len(kept):
        raise ValueError("nodes lists a node twice; each may be kept once")
    order, stop = elimination_order(topology), g.num_nodes - len(kept)
    pattern = Pattern(
        topology, np.concatenate([order[~np.isin(order, kept)], kept]), topology.links[:0]
    )
    require_factor(pattern, "this Kron reduction", "keep fewer nodes, or sparsify first")
    first, found = pattern.starts[stop], []
    columns = pattern.columns[first:]
    conductances = backend_of(g.weights).to_host(g._conductances()).astype(float)
    for index in np.ndindex(*conductances.shape[:-1]):
        multipliers, inverses = pattern.factor(
            topology.link_weights(conductances[index]), stop=stop
        )
        found.append(multipliers[first:] / np.where(inverses > 0, inverses, 1)[columns])
    weights = np.array(found).reshape(len(found), len(columns))
    live = weights.any(axis=0)
    return Graph.from_edges(
        np.stack([columns, pattern.rows[first:]], axis=1)[live] - stop,
        g._result(weights[:, live].reshape(*conductances.shape[:-1], live.sum())),
        num_nodes=len(kept),
        labels=[g.labels[node] for node in kept],
    )


@on_own_device
@untraced
def sparsify(g: Graph, eps: float, *, seed: int | None = None) -> Graph:
    """A reweighted subgraph whose x'Lx is within 1 +- eps of g's for every x, most likely.

    An edge is kept with probability min(1, 4 ln(n) w R / eps^2), so at most about 4 n ln(n) / eps^2
    edges remain (Spielman and Srivastava, 2011). Only dense graphs shrink.

    >>> sparsify(Graph.from_edges([[0, 1], [1, 2]]), 0.5, seed=0).num_edges
    2
    """
    require_graph(g)
    if not 0 < eps < 1:
        raise ValueError(f"eps must lie between 0 and 1, but is {eps}")
    topology, stream = g._topology, stream_for(seed)
    weights = topology.link_weights(g._single("sparsify"))
    links, weights = topology.links[weights > 0], weights[weights > 0]
    R = effective_resistance(Graph.from_edges(links, weights), eps=0.3, seed=stream.key_low)
    chances = np.minimum(4 * math.log(max(g.num_nodes, 2)) * weights * R / eps**2, 1)
    kept = words(replaced(stream, role=1), len(links), weights) < chances * 2**32
    scaled = g._result(weights[kept] / chances[kept])
    return Graph.from_edges(links[kept], scaled, num_nodes=g.num_nodes, labels=g.labels)
