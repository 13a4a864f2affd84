"""The graph, and the ways to make one."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    HostArray,
    LinearMap,
    backend_of,
    find_backend,
    floating_arrays,
    on_device_of,
    on_own_device,
    require_memory,
    warn_caller,
    whole_number,
)
from torchsketch.backends import operand_of, untraced
from torchsketch.graph.structure._directions import (
    GraphWarning,
    direction_shares,
    warn_if_asymmetric,
)
from torchsketch.graph.structure._topology import Topology, adjacency, pair_keys


def node_pairs(name: str, given: Any, size: int | None) -> HostArray:
    """Pairs of node numbers (k, 2) on the host, once checked."""
    pairs = backend_of(given).to_host(given)
    pairs = pairs.reshape(0, 2) if pairs.shape == (0,) else pairs
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"{name} must have shape (k, 2), one pair a row, but has {pairs.shape}")
    if pairs.size and pairs.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold whole node numbers, but has dtype {pairs.dtype}")
    last = (2**31 - 1 if size is None else size) - 1
    outside = np.flatnonzero((pairs < 0) | (pairs > last))
    if len(outside):
        row = outside[0] // 2
        ends = tuple(pairs[row].tolist())
        raise ValueError(f"{name}: edge or pair {row} is {ends}, but the nodes are 0 to {last}")
    return pairs.astype(np.int64)


def require_conductances(weights: HostArray, edges: HostArray) -> None:
    wrong = np.argwhere(~((weights >= 0) & (weights < np.inf)))
    if len(wrong):
        index = wrong[0]
        item = f" in item {tuple(index[:-1].tolist())}" if len(index) > 1 else ""
        raise ValueError(
            f"edge {index[-1]} {tuple(edges[index[-1]].tolist())}{item} has the conductance "
            f"{weights[tuple(index)]}; conductances must be finite and at least 0"
        )


def require_one_per_edge(weights: Array, count: int) -> None:
    if backend_of(weights).is_complex(weights) or tuple(weights.shape[-1:]) != (count,):
        raise ValueError(
            f"weights must be real and of shape (..., {count}), one for each edge, "
            f"but is {weights.dtype} of shape {tuple(weights.shape)}"
        )


@on_own_device
class Graph:
    """An undirected graph with conductances on its edges. Make one with a `from_` method.

    Parallel edges add. Self-loops and zero weights carry nothing. Results have the library, device
    and dtype of `weights`, whose leading axes are a batch of weightings.

    Attributes:
        num_nodes: Nodes are numbered from 0.
        edges: Shape (m, 2).
        weights: Shape (..., m).
        labels: What each node was called in its source; by default its number.

    >>> g = Graph.from_edges([[0, 1], [1, 2]], [4.0, 0.5])
    >>> g.num_nodes, g.laplacian().toarray()[1]
    (3, array([-4. ,  4.5, -0.5]))
    """

    def __init__(self, topology: Topology, weights: Array, labels: Sequence[Any] | None) -> None:
        self._topology = topology
        self.weights: ArrayOut = weights
        self.labels = range(topology.size) if labels is None else labels
        #: How much of its weight each edge contributes, if edges are listed in both directions.
        self._shares: HostArray | None = None

    @property
    def num_nodes(self) -> int:
        return self._topology.size

    @property
    def num_edges(self) -> int:
        return len(self._topology.edges)

    @property
    def edges(self) -> ArrayOut:
        return backend_of(self.weights).from_host(self._topology.edges.copy(), self.weights)

    def __repr__(self) -> str:
        return f"Graph({self.num_nodes} nodes, {self.num_edges} edges)"

    def _conductances(self) -> Array:
        """The weights as they enter the Laplacian, in the dtype to compute in."""
        backend, (weights,), _ = floating_arrays(weights=self.weights)
        shares = self._shares
        return (
            weights
            if shares is None
            else weights * backend.from_host(shares, weights, weights.dtype)
        )

    def _single(self, what: str) -> HostArray:
        """The conductances of an unbatched graph on the host."""
        if self.weights.ndim > 1:
            raise ValueError(f"{what} takes one weighting, but weights is a batch; loop over it")
        return backend_of(self.weights).to_host(self._conductances()).astype(float)

    def _result(self, values: Array) -> ArrayOut:
        backend = backend_of(self.weights)
        if find_backend(values) is not backend or isinstance(values, np.ndarray):
            return backend.from_host(values, self.weights, self.weights.dtype)
        return backend.cast(values, self.weights.dtype)

    @untraced
    def with_weights(self, weights: ArrayLike, *, resistances: bool = False) -> Graph:
        """The same edges with other weights (..., m). Work on the edges alone is reused."""
        if find_backend(weights) is None:
            weights = on_device_of(self.weights, "the graph", "weights", weights)
        backend, (values,), dtype = floating_arrays(weights=weights)
        require_one_per_edge(values, self.num_edges)
        with backend.quietly():
            values = 1 / values if resistances else values
        if backend.is_concrete(values):
            require_conductances(backend.to_host(values), self._topology.edges)
        graph = copy.copy(self)
        graph.weights = backend.cast(values, dtype)
        return graph

    @classmethod
    @untraced
    def from_edges(
        cls,
        edges: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        num_nodes: int | None = None,
        resistances: bool = False,
        labels: Sequence[Any] | None = None,
    ) -> Graph:
        """From edges (m, 2), in their order. With `resistances`, weights are 1 / conductance."""
        size = None if num_nodes is None else whole_number("num_nodes", num_nodes)
        ends = node_pairs("edges", edges, size)
        size = int(ends.max(initial=-1)) + 1 if size is None else size
        require_memory(100 * size, f"a graph of {size:,} nodes", "number the nodes without gaps")
        if labels is not None and len(labels) != size:
            raise ValueError(f"labels has {len(labels)} entries, but there are {size} nodes")
        like: Any = ends if find_backend(edges) is None else edges
        backend = backend_of(like)
        graph = cls(
            Topology(size, ends),
            backend.full((len(ends),), 1, like, backend.default_float()),
            labels,
        )
        return graph if weights is None else graph.with_weights(weights, resistances=resistances)

    @classmethod
    @untraced
    def from_edge_index(
        cls,
        edge_index: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        num_nodes: int | None = None,
        resistances: bool = False,
    ) -> Graph:
        """From PyG's (2, m) array. Its two directions make one edge; results follow its order."""
        index: Any = np.asarray(edge_index) if find_backend(edge_index) is None else edge_index
        if index.ndim != 2 or index.shape[0] != 2:
            raise ValueError(f"edge_index must have shape (2, m), but has {tuple(index.shape)}")
        arcs = backend_of(index).transpose(index)
        return cls.from_edges(arcs, weights, num_nodes=num_nodes, resistances=resistances)._as_arcs(
            "edge_index"
        )

    def _as_arcs(self, what: str) -> Graph:
        arcs, backend = self._topology.edges, backend_of(self.weights)
        pair, self._shares = direction_shares(self.num_nodes, arcs)
        if self.weights.ndim == 1 and backend.is_concrete(self.weights):
            weights = backend.to_host(floating_arrays(weights=self.weights)[1][0])
            warn_if_asymmetric(arcs, weights, pair, self._shares, what)
        return self

    def _merged(self) -> Graph:
        """With each link as one edge, in the order of first mention."""
        backend, arcs = backend_of(self.weights), self._topology.edges
        _, first, pair = np.unique(
            pair_keys(self.num_nodes, arcs), return_index=True, return_inverse=True
        )
        kept = np.sort(first[arcs[first, 0] != arcs[first, 1]])
        sums = np.bincount(pair, self._single("merging"), len(first))[pair[kept]]
        weights = backend.from_host(sums, self.weights, self.weights.dtype)
        return Graph(Topology(self.num_nodes, arcs[kept]), weights, self.labels)

    @classmethod
    @untraced
    def _from_matrix(cls, name: str, matrix: Any, sign: int, resistances: bool) -> Graph:
        A = operand_of(matrix)
        backend, xp = A.backend, A.backend.xp
        if len(A.shape) < 2 or A.shape[-2] != A.shape[-1]:
            raise ValueError(f"{name} must be square, but has shape {A.shape}")
        size = A.shape[-1]
        if A.dense is None:
            rows, columns, values = A.entries()
            arcs = np.stack([backend.to_host(rows), backend.to_host(columns)], axis=1)
            places = np.flatnonzero(backend.to_host(values) != 0)
            arcs = arcs[places]
        else:
            values = xp.reshape(A.dense, (*A.shape[:-2], size * size))
            places = np.flatnonzero(
                (backend.to_host(values) != 0).any(axis=tuple(range(values.ndim - 1)))
            )
            arcs = np.stack(np.divmod(places, max(size, 1)), axis=1)
        proper = arcs[:, 0] != arcs[:, 1]
        arcs, values = (
            arcs[proper],
            sign * xp.take(values, backend.from_host(places[proper], values), axis=-1),
        )
        directed = cls.from_edges(
            arcs, values + 0, num_nodes=size, resistances=resistances
        )._as_arcs(name)
        # Each link has one or two entries. Taking their mean keeps the weights differentiable.
        keys = pair_keys(size, arcs)
        order = np.argsort(keys, kind="stable")
        ends = [
            order[np.searchsorted(keys[order], directed._topology.keys, side) - (side == "right")]
            for side in ("left", "right")
        ]
        first, last = (
            xp.take(directed.weights, backend.from_host(x, values), axis=-1) for x in ends
        )
        links = directed._topology.links.astype(np.int64)
        return cls(Topology(size, links), backend.cast(first / 2 + last / 2, A.dtype), None)

    @classmethod
    def from_adjacency(
        cls, adjacency: ArrayLike | LinearMap, *, resistances: bool = False
    ) -> Graph:
        """From a sparse matrix, or dense ones (..., n, n). Edges are sorted, lower node first."""
        return cls._from_matrix("adjacency", adjacency, 1, resistances)

    @classmethod
    def from_laplacian(cls, laplacian: ArrayLike | LinearMap) -> Graph:
        """Likewise, from minus the off-diagonal entries. A diagonal that does not match warns."""
        graph, L = cls._from_matrix("laplacian", laplacian, -1, False), operand_of(laplacian)
        if graph.num_edges:
            sums = L.backend.to_host(L.times(L.backend.full((graph.num_nodes, 1), 1, L.like)))
            if np.abs(sums).max() > 1e-3 * L.backend.to_host(graph._conductances()).max():
                message = "the rows of laplacian do not sum to zero; its diagonal was ignored"
                warn_caller(message, GraphWarning)
        return graph

    @classmethod
    def from_networkx(
        cls, graph: Any, *, weight: str | None = "weight", resistances: bool = False
    ) -> Graph:
        """From any networkx graph, in its order of nodes and edges. A missing weight is 1."""
        labels = list(graph.nodes)
        number = {label: index for index, label in enumerate(labels)}
        listed = list(graph.edges(data=True))
        edges, weights = (
            [(number[a], number[b]) for a, b, _ in listed],
            [x.get(weight, 1.0) for *_, x in listed],
        )
        made = cls.from_edges(
            edges, weights, num_nodes=len(labels), resistances=resistances, labels=labels
        )
        return made._as_arcs("graph") if graph.is_directed() else made

    def incidence(self) -> Any:
        """The SciPy CSR matrix A (m, n) with -1 where an edge starts and 1 where it ends."""
        import scipy.sparse

        m = self.num_edges
        entries = (
            np.tile([-1.0, 1.0], m),
            (np.repeat(np.arange(m), 2), self._topology.edges.ravel()),
        )
        return scipy.sparse.csr_array(entries, shape=(m, self.num_nodes))

    def laplacian(self) -> Any:
        """L = A'WA as a SciPy CSR matrix in float64, for one weighting."""
        import scipy.sparse

        topology = self._topology
        W = adjacency(
            topology.size, topology.links, topology.link_weights(self._single("laplacian"))
        )
        return scipy.sparse.csr_array(scipy.sparse.diags_array(W.sum(axis=1)) - W)


def require_graph(g: Any) -> None:
    if not isinstance(g, Graph):
        raise TypeError(
            f"g must be a Graph, but is a {type(g).__module__}.{type(g).__name__}; "
            "make one with Graph.from_edges, from_adjacency or from_networkx"
        )


def pairs_of(g: Graph, pairs: Any) -> HostArray:
    require_graph(g)
    return g._topology.edges if pairs is None else node_pairs("pairs", pairs, g.num_nodes)
