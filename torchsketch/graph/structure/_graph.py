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
from torchsketch.graph.structure._checks import (
    node_pairs,
    require_conductances,
    require_no_shorts,
    require_one_per_edge,
)
from torchsketch.graph.structure._directions import (
    Directions,
    GraphWarning,
    direction_shares,
)
from torchsketch.graph.structure._labels import Cells, LabelIndex, warn_if_shuffled
from torchsketch.graph.structure._matrices import (
    edges_to_ground,
    matrix_arcs,
    mean_of_directions,
    warn_unless_rows_sum_to_zero,
)
from torchsketch.graph.structure._raster import raster_edges
from torchsketch.graph.structure._reading import Reading
from torchsketch.graph.structure._topology import Topology, adjacency


@on_own_device
class Graph:
    """An undirected graph with conductances on its edges.

    Make one with `from_edges` or a method like it, or with `read_graph`. Parallel edges add.
    Self-loops and zero weights carry nothing. Results have the library, device and dtype of the
    weights, whose leading axes are a batch of weightings.

    Attributes
    ----------
    weights : array, shape (..., m)
        The conductances.
    labels : sequence
        What each node was called in its source; by default its number.
    reading : Reading or None
        What `read_graph` took its file to mean; None for any other graph.

    Examples
    --------
    >>> from torchsketch.graph import Graph
    >>> g = Graph.from_edges([[0, 1], [1, 2]], [4.0, 0.5])
    >>> g.num_nodes, g.laplacian().toarray()[1]
    (3, array([-4. ,  4.5, -0.5]))
    """

    reading: Reading | None = None

    def __init__(self, topology: Topology, weights: Array, labels: Sequence[Any] | None) -> None:
        self._topology = topology
        self.weights: ArrayOut = weights
        self.labels = range(topology.size) if labels is None else labels
        #: How much of its weight each edge contributes, if edges are listed in both directions.
        self._shares: HostArray | None = None

    @property
    def num_nodes(self) -> int:
        """How many nodes there are, n. They are numbered from 0."""
        return self._topology.size

    @property
    def num_edges(self) -> int:
        """How many edges are listed, m."""
        return len(self._topology.edges)

    @property
    def edges(self) -> ArrayOut:
        """The numbers (m, 2) of the nodes at the ends of each edge."""
        return backend_of(self.weights).from_host(self._topology.edges.copy(), self.weights)

    def __repr__(self) -> str:
        return f"Graph({self.num_nodes} nodes, {self.num_edges} edges)"

    @untraced
    def index_of(self, labels: Any) -> ArrayOut:
        """The numbers of the nodes that have these labels.

        Parameters
        ----------
        labels : label or nested sequences of labels
            Of any shape.

        Returns
        -------
        array of int
            Of the same shape.

        Raises
        ------
        ValueError
            If no node has one of the labels.

        Examples
        --------
        >>> from torchsketch.graph import Graph
        >>> Graph.from_edges([[0, 1], [1, 2]], labels="abc").index_of([["c", "a"]])
        array([[2, 0]])
        """
        index = self._topology.cache.get("labels")
        if index is None or index.labels is not self.labels:
            index = self._topology.cache["labels"] = LabelIndex(self.labels)
        return backend_of(self.weights).from_host(index(labels), self.weights)

    def _conductances(self) -> Array:
        """Return the weights as they enter the Laplacian, in the dtype to compute in."""
        backend, (weights,), _ = floating_arrays(weights=self.weights)
        if self._shares is None:
            return weights
        if backend.is_readable(weights) or not backend.is_concrete(weights):
            return weights * backend.from_host(self._shares, weights, weights.dtype)
        # Sending them again would wait for the device. The copy is one that autograd may keep.
        key = "shares", backend.name, str(backend.device(weights)), str(weights.dtype)
        shares = self._topology.cache.get(key)
        if shares is None:
            shares = backend.from_host(self._shares, weights, weights.dtype)
            if backend.is_concrete(shares):
                self._topology.cache[key] = shares
        return weights * (1 * shares)

    def _single(self, what: str, *, allows_shorts: bool = False) -> HostArray:
        """Return the conductances of an unbatched graph on the host."""
        if self.weights.ndim > 1:
            raise ValueError(f"{what} takes one weighting, but weights is a batch; loop over it")
        weights = backend_of(self.weights).to_host(self._conductances()).astype(float)
        require_conductances(weights, self._topology.edges, shorts=True)
        if not allows_shorts:
            require_no_shorts(weights[self._topology.proper], what)
        return weights

    def _shorts(self) -> HostArray | bool:
        """Return the edges that have a resistance of zero in any item."""
        backend = backend_of(self.weights)
        if not backend.is_concrete(self.weights):
            return False
        is_short = backend.to_host(backend.xp.isinf(self.weights))
        return np.asarray(is_short.any(axis=tuple(range(is_short.ndim - 1))))

    def _result(self, values: Array) -> ArrayOut:
        backend = backend_of(self.weights)
        if find_backend(values) is not backend or isinstance(values, np.ndarray):
            return backend.from_host(values, self.weights, self.weights.dtype)
        return backend.cast(values, self.weights.dtype)

    @untraced
    def with_weights(self, weights: ArrayLike, *, resistances: bool = False) -> Graph:
        """The same edges with other weights. Work on the edges alone is reused.

        If no component has more than 64 nodes, weights on a GPU are not read here. One that is
        negative or NaN then makes its component's results NaN, or raises where the host reads it.

        Parameters
        ----------
        weights : array_like, shape (..., m)
            One for each edge.
        resistances : bool, default False
            Take the weights as resistances, and not as conductances.

        Returns
        -------
        Graph
            A new graph. This one stays as it is.

        Raises
        ------
        ValueError
            If a weight is negative or not finite, or there is not one for each edge.
        """
        return self._weighted(weights, resistances, may_wait=False)

    def _weighted(self, weights: ArrayLike, resistances: bool, *, may_wait: bool = True) -> Graph:
        if find_backend(weights) is None:
            weights = on_device_of(self.weights, "the graph", "weights", weights)
        backend, (values,), dtype = floating_arrays(weights=weights)
        require_one_per_edge(values, self.num_edges)
        xp, graph, given = backend.xp, copy.copy(self), values
        with backend.quietly():
            if resistances:  # in two steps, so that the gradient at a zero is zero
                values = 1 / xp.where(given == 0, xp.ones_like(given), given)
                values = xp.where(given == 0, xp.full_like(given, np.inf), values)
            graph.weights = backend.cast(values, dtype)
        may_read = (
            may_wait or backend.is_readable(values) or not self._topology.has_small_components
        )
        if may_read and backend.is_concrete(values):
            host = backend.to_host(backend.cast(graph.weights, values.dtype))
            shorts = backend.to_host(given) == 0 if resistances else self._shorts()
            require_conductances(host, self._topology.edges, shorts)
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
        """Makes a graph from a list of edges.

        Parameters
        ----------
        edges : array_like of int, shape (m, 2)
            The numbers of the nodes at their ends.
        weights : array_like, shape (..., m), optional
            By default all 1.
        num_nodes : int, optional
            By default one more than the highest number in an edge.
        resistances : bool, default False
            Take the weights as resistances, and not as conductances. A resistance of zero is a
            short circuit, and becomes the weight inf.
        labels : sequence, optional
            A name for each node, for `index_of`.

        Returns
        -------
        Graph
            With the edges in their order.

        Raises
        ------
        ValueError
            If a node is out of range, a weight is negative or not finite, or the shapes do not fit.
        """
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
        return graph if weights is None else graph._weighted(weights, resistances)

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
        """Makes a graph from the ``edge_index`` of PyTorch Geometric.

        Parameters
        ----------
        edge_index : array_like of int, shape (2, m)
            The two directions of a pair make one edge, with their mean weight.
        weights : array_like, shape (..., m), optional
            By default all 1.
        num_nodes : int, optional
            By default one more than the highest number in an edge.
        resistances : bool, default False
            Take the weights as resistances, and not as conductances.

        Returns
        -------
        Graph
            Its results for edges follow the order of `edge_index`.

        Raises
        ------
        ValueError
            If a node is out of range, a weight is negative or not finite, or the shapes do not fit.
        """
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
            if doubt := Directions.of(arcs, weights, pair, self._shares).asymmetry(what):
                warn_caller(doubt, GraphWarning)
        return self

    @classmethod
    @untraced
    def _from_matrix(cls, name: str, matrix: Any, sign: int, resistances: bool) -> Graph:
        A = operand_of(matrix)
        size, arcs, values = matrix_arcs(name, A, sign, resistances)
        directed = cls.from_edges(arcs, values, num_nodes=size, resistances=resistances)
        directed = directed._as_arcs(name)
        weights = mean_of_directions(directed._topology, directed.weights)
        links = directed._topology.links.astype(np.int64)
        return cls(Topology(size, links), A.backend.cast(weights, A.dtype), None)

    @classmethod
    def from_adjacency(
        cls, adjacency: ArrayLike | LinearMap, *, resistances: bool = False
    ) -> Graph:
        """Makes a graph from an adjacency matrix.

        Parameters
        ----------
        adjacency : array_like, shape (..., n, n)
            Dense, or one sparse matrix. If it is not symmetric, a `GraphWarning` says so.
        resistances : bool, default False
            Take the weights as resistances, and not as conductances.

        Returns
        -------
        Graph
            Its edges are sorted, with the lower node first.

        Raises
        ------
        ValueError
            If the matrix is not square, or gives a weight that is negative or not finite.
        """
        return cls._from_matrix("adjacency", adjacency, 1, resistances)

    def _rounding_of_degrees(self) -> HostArray:
        """Return how far from zero rounding may leave the row sums (..., n) of the Laplacian."""
        backend, touches = backend_of(self.weights), abs(self.incidence())
        weights = backend.to_host(self._conductances()).astype(float)
        degrees = weights.reshape(int(np.prod(weights.shape[:-1])), self.num_edges) @ touches
        terms, eps = touches.sum(axis=0) + 8, float(backend.xp.finfo(self.weights.dtype).eps)
        rounding = degrees * eps * np.minimum(terms, 4 * np.sqrt(terms))
        return rounding.reshape(*weights.shape[:-1], self.num_nodes)

    @classmethod
    @untraced
    def from_laplacian(cls, laplacian: ArrayLike | LinearMap, *, ground: bool = False) -> Graph:
        """Makes a graph from minus the off-diagonal entries of a Laplacian.

        Parameters
        ----------
        laplacian : array_like, shape (..., n, n)
            Dense, or one sparse matrix.
        ground : bool, default False
            Read what each row sums to as the weight of an edge to a new last node. Without it, rows
            that do not sum to zero give a `GraphWarning`.

        Returns
        -------
        Graph
            Its edges are sorted, with the lower node first.

        Raises
        ------
        ValueError
            If the matrix is not square, or gives a weight that is negative or not finite.
        """
        graph, L = cls._from_matrix("laplacian", laplacian, -1, False), operand_of(laplacian)
        size, rounding = graph.num_nodes, graph._rounding_of_degrees()
        if not ground:
            warn_unless_rows_sum_to_zero(L, rounding)
            return graph
        to_ground, excess = edges_to_ground(L, rounding)
        edges = np.concatenate([graph._topology.edges, to_ground])
        weights = L.backend.xp.concat([graph.weights, excess], axis=-1)
        return cls.from_edges(edges, weights, num_nodes=size + 1)

    @classmethod
    @untraced
    def from_raster(cls, conductance: ArrayLike, *, neighbors: int = 4) -> Graph:
        """Makes a graph from a grid of cells, each joined to its neighbours by the mean of the two.

        Parameters
        ----------
        conductance : array_like, shape (..., rows, columns)
            A cell that is 0, NaN or masked is a barrier, and becomes a node with no edges.
        neighbors : {4, 8}, default 4
            With 8, diagonal neighbours are joined too.

        Returns
        -------
        Graph
            Its nodes are numbered by rows, and labelled (row, column).

        Raises
        ------
        ValueError
            If a cell is negative or infinite.

        Examples
        --------
        >>> from torchsketch.graph import Graph
        >>> Graph.from_raster([[1.0, 3], [0, 5]]).weights
        array([2., 4.])
        """
        shape, edges, weights = raster_edges(conductance, neighbors)
        labels = Cells(*shape)
        return cls.from_edges(edges, weights, num_nodes=len(labels), labels=labels)

    @classmethod
    def from_networkx(
        cls, graph: Any, *, weight: str | None = "weight", resistances: bool = False
    ) -> Graph:
        """Makes a graph from any graph of networkx.

        Parameters
        ----------
        graph : networkx.Graph
            Also a directed one or a multigraph.
        weight : str or None, default "weight"
            The attribute that holds the weights. An edge without it has the weight 1.
        resistances : bool, default False
            Take the weights as resistances, and not as conductances.

        Returns
        -------
        Graph
            In networkx's order of nodes and edges, with its nodes as labels.

        Raises
        ------
        ValueError
            If a weight is negative or not finite.
        """
        labels = list(graph.nodes)
        number = {label: index for index, label in enumerate(labels)}
        listed = list(graph.edges(data=True))
        edges, weights = (
            [(number[a], number[b]) for a, b, _ in listed],
            [x.get(weight, 1.0) for *_, x in listed],
        )
        if listed and weight not in (None, "weight") and not any(weight in x for *_, x in listed):
            message = f"no edge has the attribute {weight!r}, so all weights are 1"
            warn_caller(f"{message}; the first edge has {list(listed[0][2])}", GraphWarning)
        warn_if_shuffled(labels)
        made = cls.from_edges(
            edges, weights, num_nodes=len(labels), resistances=resistances, labels=labels
        )
        return made._as_arcs("graph") if graph.is_directed() else made

    def incidence(self) -> Any:
        """The incidence matrix A, with -1 where an edge starts and 1 where it ends.

        Returns
        -------
        scipy.sparse.csr_array, shape (m, n)
            In float64.
        """
        import scipy.sparse

        m = self.num_edges
        entries = (
            np.tile([-1.0, 1.0], m),
            (np.repeat(np.arange(m), 2), self._topology.edges.ravel()),
        )
        return scipy.sparse.csr_array(entries, shape=(m, self.num_nodes))

    def laplacian(self) -> Any:
        """The Laplacian L = A'WA.

        Returns
        -------
        scipy.sparse.csr_array, shape (n, n)
            In float64.

        Raises
        ------
        ValueError
            If the weights are a batch, or an edge is a short circuit.
        """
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
