"""Bounds on resistances from a pair's surroundings."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchsketch._core import (
    ArrayLike,
    ArrayOut,
    HostArray,
    backend_of,
    on_own_device,
    whole_number,
)
from torchsketch.backends import untraced
from torchsketch.graph._circuit import Circuit
from torchsketch.graph._primitives import circuits
from torchsketch.graph._resistance import effective_resistance
from torchsketch.graph.structure import Graph, adjacency, pairs_of, positions_in

# Neighbourhoods are solved together until they have about this many edges.
_EDGES_AT_ONCE = 2**21
# Shortest paths are searched from each pair's own node if that visits no more edges than this.
_SEARCH_WORK = 2**24


def _two_nodes(circuit: Circuit, W: Any, pairs: HostArray) -> tuple[HostArray, HostArray]:
    """Theorem 8: the direct link, beside the two nodes' other links in series through the rest."""
    topology, degrees = circuit.topology, W.sum(axis=1)
    direct = np.append(circuit.weights, 0)[topology.links_of(pairs)]
    others = np.maximum(degrees[pairs] - direct[:, None], 0)
    return 1 / (direct + 1 / (1 / others[:, 0] + 1 / others[:, 1])), 1 / direct


def _neighbourhoods(W: Any, pairs: HostArray, hops: int) -> tuple[HostArray, HostArray]:
    """Resistances with all beyond `hops` shorted into one node, which is L_SS, and cut away."""
    import scipy.sparse

    size, count = W.shape[0], len(pairs)
    reach = scipy.sparse.csr_array(
        (np.ones(2 * count), pairs.ravel(), 2 * np.arange(count + 1)), (count, size)
    )
    for _ in range(hops):
        reach = reach + reach @ W.sign()
        reach.data[:] = 1
    reach.sort_indices()
    if count > 1 and np.diff(W.indptr)[reach.indices].sum() > _EDGES_AT_ONCE:
        halves = [_neighbourhoods(W, part, hops) for part in np.array_split(pairs, 2)]
        return np.concatenate([x[0] for x in halves]), np.concatenate([x[1] for x in halves])
    # Each pair gets its own copy of the nodes that it reaches, and one more for all the others.
    owner = np.repeat(np.arange(count), np.diff(reach.indptr))
    keys, arcs = owner * size + reach.indices, W[reach.indices].tocoo()
    target = positions_in(keys, owner[arcs.row] * size + arcs.col)
    outside = target < 0
    edges = np.stack([arcs.row, np.where(outside, len(keys) + owner[arcs.row], target)], axis=1)
    ends = np.searchsorted(keys, np.arange(count)[:, None] * size + pairs)

    def solved(kept: HostArray) -> HostArray:
        local = Graph.from_edges(edges[kept], arcs.data[kept], num_nodes=len(keys) + count)
        return np.asarray(effective_resistance(local, ends))

    return solved(outside | (arcs.row < target)), solved(arcs.row < target)


def _global_bound(circuit: Circuit, W: Any, pairs: HostArray) -> HostArray:
    """The length of a path, a shortest one if the pairs are few, or else 2 / lambda_2."""
    from scipy.sparse.csgraph import dijkstra

    lengths = W.copy()
    lengths.data, (sources, which) = 1 / W.data, np.unique(pairs[:, 0], return_inverse=True)
    lengths.indices, lengths.indptr = W.indices.astype(np.int32), W.indptr.astype(np.int32)
    if len(sources) * (W.nnz + W.shape[0]) <= _SEARCH_WORK:
        paths = dijkstra(lengths, indices=sources)[which, pairs[:, 1]]
    else:
        roots = np.unique(circuit.topology.components, return_index=True)[1]
        paths = dijkstra(lengths, indices=roots, min_only=True)[pairs].sum(axis=1)
    # lambda_2 is at most n / (n - 1) times the least degree, so short paths cannot gain from it.
    if paths.max() > 2 * (1 - 1 / W.shape[0]) / W.sum(axis=1).min():
        paths = np.minimum(paths, 2 / np.float64(circuit.fiedler()[0]))
    return paths


def _bounds(circuit: Circuit, pairs: HostArray, hops: int) -> HostArray:
    topology, (apart, live) = circuit.topology, circuit.topology.separates(pairs)
    bounds = np.tile(np.where(apart, math.inf, 0), (2, 1))
    if live.any():
        positive, pairs = circuit.weights > 0, pairs[live]
        W = adjacency(topology.size, topology.links[positive], circuit.weights[positive])
        with np.errstate(divide="ignore"):
            lower, upper = (
                _neighbourhoods(W, pairs, hops) if hops else _two_nodes(circuit, W, pairs)
            )
            if np.isinf(upper).any() or len(pairs) * W.nnz <= _SEARCH_WORK:
                upper = np.minimum(upper, _global_bound(circuit, W, pairs))
        bounds[:, live] = lower, np.maximum(upper, lower)
    return bounds


@on_own_device
@untraced
def resistance_bounds(
    g: Graph, pairs: ArrayLike | None = None, *, hops: int = 0
) -> tuple[ArrayOut, ArrayOut]:
    """Lower and upper bounds (..., k) on the resistances, which tighten as `hops` grows.

    With S the nodes within `hops` of a pair, the lower bound inverts the principal submatrix L_SS;
    at hops=0 that is Theorem 8, in closed form. The upper bound is the resistance within S, the
    length of a path, or 2 / lambda_2. Both hold up to rounding, and are constants to autograd.

    >>> resistance_bounds(Graph.from_edges([[0, 1], [1, 2], [2, 3]]), [[0, 2]])
    (array([1.5]), array([2.]))
    """
    wanted, hops = pairs_of(g, pairs), whole_number("hops", hops)
    found = [_bounds(x, wanted, hops) for x, _ in circuits(g._topology, g._conductances())]
    both = np.array(found).reshape(*g.weights.shape[:-1], 2, len(wanted))
    return g._result(both[..., 0, :]), g._result(both[..., 1, :])


@on_own_device
@untraced
def compare_resistances(
    g: Graph, first: ArrayLike, second: ArrayLike, *, hops: int = 1
) -> ArrayOut:
    """For pairs (k, 2): -1 where R(first) < R(second) is proved, 1 for the reverse, 0 if undecided.

    The proof is that the intervals of `resistance_bounds` are disjoint. More `hops` decide more.

    >>> compare_resistances(Graph.from_edges([[0, 1], [1, 2], [2, 3]]), [[0, 1]], [[0, 3]])
    array([-1])
    """
    first, second = pairs_of(g, first), pairs_of(g, second)
    if len(first) != len(second):
        raise ValueError(
            f"first has {len(first)} pairs and second {len(second)}; give as many of each"
        )
    lower, upper = resistance_bounds(g, np.concatenate([first, second]), hops=hops)
    xp, k = backend_of(lower).xp, len(first)
    upper = upper * (1 + max(1e-9, 4 * float(xp.finfo(upper.dtype).eps)))  # rounding proves nothing
    above, below = lower[..., :k] > upper[..., k:], upper[..., :k] < lower[..., k:]
    return xp.astype(above, xp.int64) - xp.astype(below, xp.int64)
