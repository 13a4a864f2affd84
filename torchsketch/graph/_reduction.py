"""Smaller graphs that behave like a given one."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable

import numpy as np

from torchsketch._core import (
    ArrayLike,
    ArrayOut,
    HostArray,
    backend_of,
    on_own_device,
    replaced,
    require_memory,
    stream_for,
    words,
)
from torchsketch.backends import untraced
from torchsketch.graph._circuit import AT_ONCE, Circuit
from torchsketch.graph._contracted import Grounded
from torchsketch.graph._resistance import effective_resistance
from torchsketch.graph._route import Route, problem_of, seconds_of, warn_if_long
from torchsketch.graph.exact import Pattern, elimination_order, require_factor, with_last
from torchsketch.graph.structure import (
    Graph,
    Topology,
    adjacency,
    node_list,
    require_conductances,
    require_graph,
    require_no_shorts,
)

# Elimination keeps the digits of the smallest weights, so solves replace it only from here on.
_SLOW_SECONDS = 2
_FEWER_NODES = "keep fewer nodes, or sparsify first"


@on_own_device
@untraced
def contract(g: Graph, groups: Iterable[ArrayLike]) -> tuple[Graph, ArrayOut]:
    """The graph in which each group of nodes is one node.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).
    groups : iterable of lists of int
        The numbers of the nodes in each group. Groups that overlap become one.

    Returns
    -------
    joined : Graph
        Its nodes have the order and the labels of their first members. Edges keep their order and
        weights, and those within a group become self-loops.
    index : array of int, shape (n,)
        The new number of each old node.

    Raises
    ------
    ValueError
        If a group is not a list of nodes of g.

    Examples
    --------
    >>> from torchsketch.graph import Graph, effective_resistance, contract
    >>> joined, index = contract(Graph.from_edges([[0, 1], [1, 2], [2, 3]]), [[0, 3]])
    >>> index, effective_resistance(joined, [[0, 1]]).round(3)
    (array([0, 1, 2, 0]), array([0.667]))
    """
    require_graph(g)
    ties = [np.zeros((0, 2), np.int64)]
    for group in groups:
        if getattr(group, "ndim", 1) != 1 or not hasattr(group, "__len__"):
            raise ValueError(f"groups must be a list of lists of nodes, but holds {group!r}")
        listed = list(group) if isinstance(group, (set, frozenset)) else group
        nodes = node_list("groups", listed, g.num_nodes, distinct=False)
        ties.append(np.stack([nodes[1:], nodes[:-1]], axis=1))
    size, index = g._topology.joined(np.concatenate(ties))
    index, joined = index.astype(np.int64), copy.copy(g)
    joined._topology, joined.reading = Topology(size, index[g._topology.edges]), None
    joined.labels = [g.labels[node] for node in np.unique(index, return_index=True)[1].tolist()]
    return joined, backend_of(g.weights).from_host(index, g.weights)


def _reduced_by_solves(circuit: Circuit, kept: HostArray) -> HostArray:
    """Return the weights (k, k), as the currents into the others with each kept node at 1."""
    import scipy.sparse

    topology, live = circuit.topology, circuit.weights > 0
    links, size = topology.links[live], topology.size
    of_kept = adjacency(size, links, circuit.weights[live])[kept]
    grounded = Grounded(Circuit(Topology(size, links), circuit.weights[live]), kept)
    through = np.empty((len(kept), len(kept)))
    for first in range(0, len(kept), AT_ONCE):
        some = slice(first, first + AT_ONCE)
        through[:, some] = of_kept @ grounded.solve(of_kept[some].toarray().T, len(kept))
    # Two nodes are joined through the others only if they touch one piece of those.
    pieces = Topology(size, links[~np.isin(links, kept).any(axis=1)]).components
    members = scipy.sparse.csr_array((np.ones(size), pieces, np.arange(size + 1)), (size, size))
    touches = of_kept.sign() @ members
    through = np.where((touches @ touches.T).toarray() > 0, (through + through.T) / 2, 0)
    return of_kept[:, kept].toarray() + np.maximum(through, 0)


def _reduced(
    topology: Topology, weightings: list[HostArray], kept: HostArray
) -> tuple[HostArray, list[HostArray]]:
    """Return the links among the kept nodes, and their weights in each weighting."""
    stop = topology.size - len(kept)
    pattern = Pattern(topology, with_last(elimination_order(topology), kept), topology.links[:0])
    problem = problem_of(topology)._replace(elimination_work=lambda: pattern.work)
    eliminating = seconds_of(Route.TREE_PATHS, problem) if pattern.work < math.inf else math.inf
    solving = seconds_of(Route.CONJUGATE_GRADIENTS, problem._replace(pairs=len(kept)))
    by_solves = len(kept) > 0 and eliminating > max(solving, _SLOW_SECONDS)
    if by_solves:
        require_memory(80 * len(kept) ** 2, "this Kron reduction", _FEWER_NODES)
    else:
        require_factor(pattern, "this Kron reduction", _FEWER_NODES)
    warn_if_long(len(weightings) * (solving if by_solves else eliminating), _FEWER_NODES)
    if by_solves:
        pairs = np.triu_indices(len(kept), 1)
        reduced_weights = [
            _reduced_by_solves(Circuit(topology, x), kept)[pairs] for x in weightings
        ]
        return np.stack(pairs, axis=1), reduced_weights
    pattern = pattern.until(stop)
    reduced_weights = [pattern.remaining_weights(*pattern.factor(x)) for x in weightings]
    return pattern.remaining_links(), reduced_weights


@on_own_device
@untraced
def kron_reduce(g: Graph, nodes: ArrayLike) -> Graph:
    """The graph on some of the nodes that has the same resistances between them.

    Its Laplacian is the Schur complement of L, and its edges may be as many as all pairs. Where
    elimination would be slow, the weights come from one solve for each node, and are accurate to
    1e-10 of that node's degree.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).
    nodes : array_like of int, shape (k,)
        The nodes to keep.

    Returns
    -------
    Graph
        Its node i is ``nodes[i]``, and keeps its label. Its weights are constants to autograd.

    Raises
    ------
    ValueError
        If a node is repeated or out of range, or an edge is a short circuit.
    MemoryError
        If the reduction would take more than half of the machine's memory.

    Examples
    --------
    >>> from torchsketch.graph import Graph, kron_reduce
    >>> kron_reduce(Graph.from_edges([[0, 1], [1, 2]]), [0, 2]).weights
    array([0.5])
    """
    require_graph(g)
    topology, kept = g._topology, node_list("nodes", nodes, g.num_nodes)
    conductances = backend_of(g.weights).to_host(g._conductances()).astype(float)
    require_conductances(conductances, topology.edges, shorts=True)
    require_no_shorts(conductances[..., topology.proper], "kron_reduce")
    batch = conductances.shape[:-1]
    weightings = [topology.link_weights(conductances[index]) for index in np.ndindex(*batch)]
    links, reduced_weights = _reduced(topology, weightings, kept)
    weights = np.array(reduced_weights).reshape(len(reduced_weights), len(links))
    live = weights.any(axis=0)
    return Graph.from_edges(
        links[live],
        g._result(weights[:, live].reshape(*batch, live.sum())),
        num_nodes=len(kept),
        labels=[g.labels[node] for node in kept],
    )


@on_own_device
@untraced
def sparsify(g: Graph, eps: float, *, seed: int | None = None) -> Graph:
    """A reweighted subgraph with nearly the same quadratic form x'Lx.

    An edge is kept with probability min(1, 4 ln(n) w R / eps^2), so at most about 4 n ln(n) / eps^2
    edges remain (Spielman and Srivastava, 2011). Only dense graphs shrink.

    Parameters
    ----------
    g : Graph
        With one weighting.
    eps : float
        With high probability, the form stays within a factor 1 +- eps for every x.
    seed : int, optional
        Seeds the choice of edges; None draws a fresh seed.

    Returns
    -------
    Graph
        On the same nodes. Its weights are constants to autograd.

    Raises
    ------
    ValueError
        If `eps` is not between 0 and 1, the weights are a batch, or an edge is a short circuit.

    Examples
    --------
    >>> from torchsketch.graph import Graph, sparsify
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
