"""Which nodes a graph's edges join, on the host, whatever their weights."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from torchsketch._core import HostArray
from torchsketch.native import host_extension

#: Components of up to this many nodes are solved as dense matrices. See kernels/graph/small_job.h.
SMALL_COMPONENT = 64


def adjacency(size: int, ends: HostArray, weights: HostArray) -> Any:
    """Return the symmetric CSR matrix of edges (m, 2). Parallel edges add."""
    import scipy.sparse

    both = np.concatenate([weights, weights]), (ends.T.ravel(), ends[:, ::-1].T.ravel())
    return scipy.sparse.csr_array(both, shape=(size, size))


def by_rows(size: int, rows: HostArray, columns: HostArray, values: HostArray) -> Any:
    """Return a square CSR matrix whose entries are neither sorted nor added up."""
    import scipy.sparse

    entries = scipy.sparse.coo_array((values, (rows, columns)), (size, size))
    entries.has_canonical_format = True
    return entries.tocsr()


def tiled_nodes(nodes: HostArray, size: int, copies: int) -> HostArray:
    """Return these nodes or pairs in each copy of a graph of this size, copy after copy."""
    offsets = size * np.arange(copies, dtype=nodes.dtype).reshape(-1, *[1] * nodes.ndim)
    return (offsets + nodes).reshape(copies * len(nodes), *nodes.shape[1:])


def potential_differences(x: HostArray, pairs: HostArray) -> HostArray:
    """Return the differences of potentials x (n, ...) across each pair."""
    return x[pairs[:, 0]] - x[pairs[:, 1]]


def unit_currents(size: int, pairs: HostArray) -> HostArray:
    """Return a column for each pair (..., k, 2), into its first node and out of its second.

    Pairs along the leading axes share a column.
    """
    currents, columns = np.zeros((size, pairs.shape[-2])), np.arange(pairs.shape[-2])
    currents[pairs[..., 0], columns], currents[pairs[..., 1], columns] = 1, -1
    return currents


def sums_by(groups: HostArray, x: HostArray, count: int | None = None) -> HostArray:
    """Return the sum of the rows of x in each group."""
    import scipy.sparse

    shape = int(groups.max(initial=-1)) + 1 if count is None else count, len(groups)
    members = np.ones(len(groups)), groups, np.arange(len(groups) + 1)
    return scipy.sparse.csc_array(members, shape) @ x


def pair_keys(size: int, pairs: HostArray) -> HostArray:
    """Return one number for each unordered pair."""
    a, b = pairs[:, 0].astype(np.int64), pairs[:, 1]
    return np.minimum(a, b) * size + np.maximum(a, b)


def sorting_order(keys: HostArray) -> HostArray:
    """Return a stable argsort of keys >= 0, by sorting values if the indices fit beside them."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable")
    return np.sort(keys << bits | np.arange(len(keys))) & (1 << bits) - 1


def _distinct(keys: HostArray) -> tuple[HostArray, HostArray]:
    """Return the distinct keys in order, and the place of each given one among them."""
    order, places = sorting_order(keys), np.empty(len(keys), np.int64)
    ordered = keys.take(order)
    first = np.diff(ordered, prepend=-1) > 0
    places[order] = np.cumsum(first) - 1
    return ordered.compress(first), places


def positions_in(keys: HostArray, wanted: HostArray) -> HostArray:
    """Return the index of each wanted key among sorted ones, or -1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1)


class Topology:
    """The distinct links of an edge list. Self-loops are no links, and parallel edges are one."""

    #: The result of `tiled` is this many copies of another topology.
    copies = 1
    _single: Topology | None = None

    def __init__(self, size: int, edges: HostArray) -> None:
        self.size, self.edges = size, edges
        #: What is computed once for all weightings.
        self.cache: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "cache": {}}

    @cached_property
    def proper(self) -> HostArray:
        """Which edges are no self-loops."""
        return self.edges[:, 0] != self.edges[:, 1]

    @cached_property
    def proper_edges(self) -> HostArray:
        return self.edges if self.proper.all() else self.edges.compress(self.proper, axis=0)

    @cached_property
    def keys(self) -> HostArray:
        """The `pair_keys` of the links, in order."""
        return pair_keys(self.size, self.links)

    @cached_property
    def _numbered_links(self) -> tuple[HostArray, HostArray]:
        """The links, and the link of each proper edge."""
        if self._single is not None:
            links, link_of = self._single._numbered_links
            return self.tile(links), tiled_nodes(link_of, len(links), self.copies)
        # With a power of two in the place of the size, no division takes the keys apart.
        bits = self.size.bit_length()
        keys, link_of = _distinct(pair_keys(1 << bits, self.proper_edges))
        links = np.empty((len(keys), 2), np.int32)
        links[:, 0], links[:, 1] = keys >> bits, keys & (1 << bits) - 1
        return links, link_of

    @property
    def links(self) -> HostArray:
        """The distinct pairs that edges join, sorted, with the lower node first."""
        return self._numbered_links[0]

    @property
    def single(self) -> Topology:
        """One of the copies."""
        return self._single or self

    def tiled(self, copies: int) -> Topology:
        """Return copies side by side. A batch of weightings is one weighting of those."""
        if copies == 1:
            return self
        known = self.cache.get("tiled", ())
        tiling = next((x for x in known if x.copies == copies), None)
        if tiling is None:
            tiling = Topology(copies * self.size, tiled_nodes(self.edges, self.size, copies))
            tiling.copies, tiling._single = copies, self
            # A long batch is split into groups of two sizes.
            self.cache["tiled"] = (*known[-1:], tiling)
        return tiling

    def tile(self, nodes: HostArray) -> HostArray:
        """Return nodes or pairs of the single graph, in every copy."""
        return tiled_nodes(nodes, self.single.size, self.copies)

    @cached_property
    def components(self) -> HostArray:
        """The component of each node, numbered in the order of their first nodes."""
        if native := host_extension():
            labels = np.empty(self.size, np.int32)
            native.label_components(np.ascontiguousarray(self.edges, np.int64).ravel(), labels)
            return labels
        from scipy.sparse.csgraph import connected_components

        links = by_rows(self.size, self.links[:, 0], self.links[:, 1], np.ones(len(self.links)))
        return connected_components(links, directed=False)[1]

    @cached_property
    def component_sizes(self) -> HostArray:
        return np.bincount(self.components)

    @cached_property
    def has_small_components(self) -> bool:
        return bool(self.component_sizes.max(initial=0) <= SMALL_COMPONENT)

    def joined(self, pairs: HostArray) -> tuple[int, HostArray]:
        """Return how many nodes are left if each pair is joined, and what each becomes."""
        groups = Topology(self.size, pairs)
        return len(groups.component_sizes), groups.components

    def separates(self, pairs: HostArray) -> tuple[HostArray, HostArray]:
        """Return which pairs lie across components, and which are two distinct nodes of one."""
        apart = self.components.take(pairs[:, 0]) != self.components.take(pairs[:, 1])
        return apart, ~apart & (pairs[:, 0] != pairs[:, 1])

    def links_of(self, pairs: HostArray) -> HostArray:
        """Return the link that joins each pair, or -1."""
        if np.array_equal(pairs, self.proper_edges):
            return self._numbered_links[1].copy()
        return positions_in(self.keys, pair_keys(self.size, pairs))

    def link_weights(self, weights: HostArray) -> HostArray:
        links, link_of = self._numbered_links
        return np.bincount(link_of, weights[self.proper], len(links)).astype(float)

    def on_edges(self, values: HostArray) -> HostArray:
        """Return the links' values for each edge, with 0 for self-loops."""
        result = np.zeros(len(self.edges))
        result[self.proper] = values[self._numbered_links[1]]
        return result

    def centred(self, x: HostArray) -> HostArray:
        """Return x (n, k) less its mean on each component: the projection on the range of L."""
        if len(self.component_sizes) <= 1:
            return x - x.sum(axis=0) / max(self.size, 1)
        return x - (sums_by(self.components, x) / self.component_sizes[:, None])[self.components]

    def weightings(self, weights: HostArray) -> Iterator[tuple[Topology, HostArray, HostArray]]:
        """Yield a topology, the weights of its links and its edges, for each row of edge weights.

        The components stay the same. Zero weights are dropped only if they cut the graph.
        """
        for row in weights:
            topology, present = self, np.ones(len(row), bool)
            if not row.all():
                smaller = Topology(self.size, self.edges[row > 0])
                if len(smaller.component_sizes) > len(self.component_sizes):
                    # Those inside a component stay, for the sake of their gradients.
                    ends = smaller.components[self.edges]
                    present = ends[:, 0] == ends[:, 1]
                    topology = Topology(self.size, self.edges[present])
            yield topology, topology.link_weights(row[present]), present


#: Told what share of the work is done.
Progress: TypeAlias = Callable[[float], None]


class Weighting:
    """A topology whose components are those that its link weights really connect."""

    def __init__(
        self, topology: Topology, weights: HostArray, progress: Progress | None = None
    ) -> None:
        self.topology, self.weights, self.progress = topology, weights, progress or (lambda _: None)
