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
from torchsketch.graph._batches import groups
from torchsketch.graph._circuit import Circuit
from torchsketch.graph._fiedler import fiedler
from torchsketch.graph._resistance import effective_resistance
from torchsketch.graph.structure import Graph, adjacency, pairs_of, positions_in

# Neighbourhoods are solved together until they have about this many edges.
_EDGES_AT_ONCE = 2**21
# Shortest paths are searched from each pair's own node if that visits no more edges than this.
_SEARCH_WORK = 2**24
# A node with more neighbours is a hub. All its pairs would take them in, at a quadratic cost.
_HUB_DEGREE = 256
# Walks are counted this far to estimate the work, of which a second does this much.
_MOST_COUNTED_HOPS, _ARCS_PER_SECOND = 32, 5e6


def _two_nodes(circuit: Circuit, W: Any, pairs: HostArray) -> tuple[HostArray, HostArray]:
    """Return the bounds of Theorem 8: the direct link, beside the nodes' other links in series."""
    topology, degrees = circuit.topology, W.sum(axis=1)
    direct = np.append(circuit.weights, 0)[topology.links_of(pairs)]
    others = np.maximum(degrees[pairs] - direct[:, None], 0)
    return 1 / (direct + 1 / (1 / others[:, 0] + 1 / others[:, 1])), 1 / direct


class _Surroundings:
    """The nodes within some hops of a pair, by paths that go through no hub."""

    def __init__(self, W: Any, hops: int) -> None:
        import scipy.sparse

        self._hops, self._counts, self._degrees = hops, np.diff(W.indptr), W.sum(axis=1)
        self._is_hub = self._counts > _HUB_DEGREE
        arcs = W.tocoo()

        def of(kept: HostArray) -> Any:
            return scipy.sparse.csr_array(
                (arcs.data[kept], (arcs.row[kept], arcs.col[kept])), W.shape
            )

        self._steps = of(~self._is_hub[arcs.row]).sign()
        # A hub lists only other hubs. Its remaining links are seen from their other ends.
        self._listed = of(~self._is_hub[arcs.row] | self._is_hub[arcs.col])
        #: For each node, a bound on the arcs that are listed around it.
        self.arcs_around = np.diff(self._listed.indptr) + 1.0
        for _ in range(min(hops, _MOST_COUNTED_HOPS)):
            self.arcs_around = np.minimum(self.arcs_around + self._steps @ self.arcs_around, W.nnz)
        if hops > _MOST_COUNTED_HOPS:
            self.arcs_around[:] = W.nnz

    def _reach(self, pairs: HostArray) -> Any:
        import scipy.sparse

        count = len(pairs)
        entries = np.ones(2 * count), pairs.ravel(), 2 * np.arange(count + 1)
        reach = scipy.sparse.csr_array(entries, (count, len(self._counts)))
        for _ in range(self._hops):
            before, reach = reach.nnz, reach + reach @ self._steps
            reach.data[:] = 1
            if reach.nnz == before:
                break
        reach.sort_indices()
        return reach

    def bounds(self, pairs: HostArray) -> HostArray:
        """Return the resistances with all other nodes joined (L_SS), and with them removed."""
        size, count, reach = len(self._counts), len(pairs), self._reach(pairs)
        # Each pair gets its own copy of the nodes that it reaches, and one more for all the others.
        nodes, owner = reach.indices, np.repeat(np.arange(count), np.diff(reach.indptr))
        keys, arcs, is_hub = owner * size + nodes, self._listed[nodes].tocoo(), self._is_hub[nodes]
        target = positions_in(keys, owner[arcs.row] * size + arcs.col)
        inside = (target >= 0) & ((arcs.row < target) | (is_hub[target] & ~is_hub[arcs.row]))
        edges, weights = np.stack([arcs.row, target], axis=1)[inside], arcs.data[inside]
        leaks = np.bincount(arcs.row, arcs.data * (target < 0), len(keys))
        if is_hub.any():
            # What leaves a hub is a difference. More of it only lowers the lower bound.
            within = np.bincount(edges.ravel(), weights.repeat(2), len(keys))
            has_all_edges = np.bincount(edges.ravel(), minlength=len(keys)) == self._counts[nodes]
            degrees = self._degrees[nodes] * (1 + 2 * np.finfo(float).eps * self._counts[nodes])
            leaks = np.where(is_hub, np.where(has_all_edges, 0, degrees - within), leaks)
        leaking = np.flatnonzero(leaks)
        outwards = np.stack([leaking, len(keys) + owner[leaking]], axis=1)
        ends = np.searchsorted(keys, np.arange(count)[:, None] * size + pairs)

        def solved(edges: HostArray, weights: HostArray) -> ArrayOut:
            local = Graph.from_edges(edges, weights, num_nodes=len(keys) + count)
            return effective_resistance(local, ends)

        shorted = np.concatenate([edges, outwards]), np.concatenate([weights, leaks[leaking]])
        return np.array([solved(*shorted), solved(edges, weights)])


def _neighbourhoods(circuit: Circuit, W: Any, pairs: HostArray, hops: int) -> HostArray:
    surroundings = _Surroundings(W, hops)
    arcs = np.cumsum(np.minimum(surroundings.arcs_around[pairs].sum(axis=1), W.nnz))
    circuit.expect(arcs[-1] / _ARCS_PER_SECOND, "fewer hops or pairs take less")
    parts = np.split(pairs, np.flatnonzero(np.diff(arcs // _EDGES_AT_ONCE)) + 1)
    return np.concatenate([surroundings.bounds(part) for part in parts], axis=1)


def _global_bound(circuit: Circuit, W: Any, pairs: HostArray) -> HostArray:
    """Return the length of a path, a shortest one if the pairs are few, or else 2 / lambda_2."""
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
        paths = np.minimum(paths, 2 / np.float64(fiedler(circuit)[0]))
    return paths


def _bounds(circuit: Circuit, pairs: HostArray, hops: int) -> HostArray:
    circuit, pairs = circuit.without_shorts(pairs)
    topology, (apart, live) = circuit.topology, circuit.topology.separates(pairs)
    bounds = np.tile(np.where(apart, math.inf, 0), (2, 1))
    if live.any():
        positive, pairs = circuit.weights > 0, pairs[live]
        W = adjacency(topology.size, topology.links[positive], circuit.weights[positive])
        with np.errstate(divide="ignore"):
            lower, upper = (
                _neighbourhoods(circuit, W, pairs, hops) if hops else _two_nodes(circuit, W, pairs)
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
    """Lower and upper bounds on resistances, from the surroundings of each pair.

    With S the nodes within `hops` of a pair, the lower bound inverts the principal submatrix of L
    on S. The upper bound is the resistance within S, the length of a path, or 2 / lambda_2. Both
    hold up to rounding, and are constants to autograd. S does not grow through a node of more than
    256 neighbours.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).
    pairs : array_like of int, shape (k, 2), optional
        Numbers of nodes; by default the graph's edges.
    hops : int, default 0
        More give tighter bounds. With none, the lower bound is Theorem 8, in closed form.

    Returns
    -------
    lower, upper : array, shape (..., k)
        Both are inf across components.

    Raises
    ------
    ValueError
        If a node is out of range, or `hops` is negative.

    Examples
    --------
    >>> from torchsketch.graph import Graph, resistance_bounds
    >>> resistance_bounds(Graph.from_edges([[0, 1], [1, 2], [2, 3]]), [[0, 2]])
    (array([1.5]), array([2.]))
    """
    wanted, hops = pairs_of(g, pairs), whole_number("hops", hops)
    of_groups = [_bounds(x.circuit, wanted, hops) for x in groups(g._topology, g._conductances())]
    both = np.array(of_groups).reshape(*g.weights.shape[:-1], 2, len(wanted))
    return g._result(both[..., 0, :]), g._result(both[..., 1, :])


@on_own_device
@untraced
def compare_resistances(
    g: Graph, first: ArrayLike, second: ArrayLike, *, hops: int = 1
) -> ArrayOut:
    """Which of two pairs of nodes has the lower resistance, where bounds can prove it.

    The proof is that the intervals of `resistance_bounds` are disjoint.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).
    first, second : array_like of int, shape (k, 2)
        The pairs to compare, row by row.
    hops : int, default 1
        More decide more comparisons.

    Returns
    -------
    array of int, shape (..., k)
        It is -1 where the first is proved lower, 1 where the second is, and 0 if undecided.

    Raises
    ------
    ValueError
        If a node is out of range, or the two lists differ in length.

    Examples
    --------
    >>> from torchsketch.graph import Graph, compare_resistances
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
