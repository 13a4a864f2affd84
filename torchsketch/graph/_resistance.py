"""Effective resistance, exact or sketched."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import get_args

import numpy as np

from torchsketch._core import (
    ArrayLike,
    ArrayOut,
    HostArray,
    backend_of,
    on_own_device,
    require_choice,
    require_memory,
    stream_for,
    whole_number,
)
from torchsketch.backends import untraced
from torchsketch.graph._batches import groups
from torchsketch.graph._primitives import answer, context_of
from torchsketch.graph._quantities import COMMUTE_TIMES, RESISTANCES, Query, Subject
from torchsketch.graph._route import (
    ResistanceMethod,
    Route,
    choose_route,
    problem_of,
    weightings_at_once,
)
from torchsketch.graph.iterative import Probes, probes_for
from torchsketch.graph.structure import Graph, Progress, node_list, pairs_of, require_graph


def sketch_of(g: Graph, eps: float | None, probes: int | None, seed: int | None) -> Probes:
    if (eps is None) == (probes is None):
        raise ValueError("a sketch needs either eps or probes, and not both")
    if eps is not None and not 0 < eps < 1:
        raise ValueError(
            f"eps must lie between 0 and 1, but is {eps}; leave it out for exact values"
        )
    count = whole_number("probes", probes, 1) if eps is None else probes_for(eps)
    like = backend_of(g.weights).empty((0,), g.weights)
    return Probes(count, stream_for(seed), like, is_local=True, eps=float(eps or 0))


def _asked_for(
    g: Graph, eps: float | None, probes: int | None, method: ResistanceMethod, seed: int | None
) -> tuple[ResistanceMethod, Probes | None]:
    """Return the method and any sketch. It stays "auto" only where `eps` leaves a choice."""
    require_choice("method", method, get_args(ResistanceMethod))
    if method != "sketch" and eps is None and probes is None:
        return "exact" if method == "auto" else method, None
    return "sketch" if method == "auto" and eps is None else method, sketch_of(g, eps, probes, seed)


def chosen_sketch(
    g: Graph, pairs: HostArray, eps: float | None, probes: int | None, seed: int | None
) -> Probes | None:
    """Return the sketch that method="auto" takes, or None for an exact route."""
    method, sketch = _asked_for(g, eps, probes, "auto", seed)
    if sketch is None:
        return None
    solved = Subject(g._topology, pairs).sorted_pairs(g._topology).solved
    is_sketched = choose_route(solved.problem(method, sketch.count)) is Route.SKETCH
    return replace(sketch, eps=0) if is_sketched else None


def resistance_query(g: Graph, pairs: HostArray, sketch: Probes | None) -> Query:
    query = Query(RESISTANCES, g.num_nodes, len(pairs))
    return query.allowing("sketch" if sketch else "exact", sketch)


def _of_pairs(
    kind: int,
    g: Graph,
    pairs: HostArray,
    allowed: tuple[ResistanceMethod, Probes | None],
    progress: Progress | None = None,
) -> ArrayOut:
    query = Query(kind, g.num_nodes, len(pairs)).allowing(*allowed)
    context = context_of(Subject(g._topology, pairs, progress))
    return g._result(answer(query, context, g._conductances()))


@on_own_device
@untraced
def effective_resistance(
    g: Graph,
    pairs: ArrayLike | None = None,
    *,
    eps: float | None = None,
    probes: int | None = None,
    method: ResistanceMethod = "auto",
    seed: int | None = None,
    progress: Progress | None = None,
) -> ArrayOut:
    """The effective resistance ``(e_i - e_j)' L^+ (e_i - e_j)`` of each pair of nodes.

    It is differentiable in the weights. The exact method costs what the fill of the graph does, and
    the sketch O(m) for each probe.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).
    pairs : array_like of int, shape (k, 2), optional
        Numbers of nodes; by default the graph's edges.
    eps : float, optional
        Allows each value to be off by a factor 1 +- eps, with probability 99%.
    probes : int, optional
        In place of `eps`, the size of the sketch. The RMS error is at most sqrt(2 / probes), and on
        most graphs several times less.
    method : {"auto", "exact", "elimination", "sketch"}, default "auto"
        "auto" is exact without `eps` and `probes`, sketches with `probes`, and takes whichever
        looks cheaper with `eps`. "elimination" is "exact" but never iterates.
    seed : int, optional
        Seeds the sketch; None draws a fresh seed.
    progress : callable, optional
        Is called now and then with the share of the work that is done.

    Returns
    -------
    array, shape (..., k)
        It is inf across components.

    Raises
    ------
    ValueError
        If a node is out of range, `eps` is not between 0 and 1, or a sketch is not given exactly
        one of `eps` and `probes`.
    MemoryError
        If the factor would take more than half of the machine's memory.
    ConvergenceError
        If a solve of the sketch does not converge.

    Warns
    -----
    GraphWarning
        Before a call that is expected to take over a minute.

    Examples
    --------
    >>> from torchsketch.graph import Graph, effective_resistance
    >>> effective_resistance(Graph.from_edges([[0, 1], [1, 2], [3, 4]]), [[0, 2], [0, 3]])
    array([ 2., inf])
    """
    wanted = pairs_of(g, pairs)
    allowed = _asked_for(g, eps, probes, method, seed)
    return _of_pairs(RESISTANCES, g, wanted, allowed, progress)


@on_own_device
@untraced
def resistances_from(
    g: Graph, node: int, *, eps: float | None = None, seed: int | None = None
) -> ArrayOut:
    """The resistances from one node to all, for about the cost of one factorization.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).
    node : int
        The node's number.
    eps : float, optional
        Allows each value to be off by a factor 1 +- eps, with probability 99%.
    seed : int, optional
        Seeds the sketch; None draws a fresh seed.

    Returns
    -------
    array, shape (..., n)
        It is inf for the nodes of other components.

    Raises
    ------
    ValueError
        If `node` is not one node of g, or `eps` is not between 0 and 1.

    Examples
    --------
    >>> from torchsketch.graph import Graph, resistances_from
    >>> resistances_from(Graph.from_edges([[0, 1], [1, 2]]), 0)
    array([0., 1., 2.])
    """
    require_graph(g)
    nodes = node_list("node", node, g.num_nodes)
    if len(nodes) != 1:
        raise ValueError(f"node must be one node, but is {len(nodes)}; contract joins several")
    pairs = np.stack([nodes.repeat(g.num_nodes), np.arange(g.num_nodes)], axis=1)
    return effective_resistance(g, pairs, eps=eps, seed=seed)


@on_own_device
@untraced
def commute_time(
    g: Graph, pairs: ArrayLike | None = None, *, eps: float | None = None, seed: int | None = None
) -> ArrayOut:
    """The expected steps of a random walk from one node of a pair to the other and back.

    That is their resistance times the sum of their component's weighted degrees, without
    self-loops.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).
    pairs : array_like of int, shape (k, 2), optional
        Numbers of nodes; by default the graph's edges.
    eps : float, optional
        Allows each value to be off by a factor 1 +- eps, with probability 99%.
    seed : int, optional
        Seeds the sketch; None draws a fresh seed.

    Returns
    -------
    array, shape (..., k)
        It is inf across components.

    Raises
    ------
    ValueError
        If a node is out of range, an edge is a short circuit, or `eps` is not between 0 and 1.

    Examples
    --------
    >>> from torchsketch.graph import Graph, commute_time
    >>> commute_time(Graph.from_edges([[0, 1], [1, 2]]), [[0, 2]])
    array([8.])
    """
    wanted = pairs_of(g, pairs)
    return _of_pairs(COMMUTE_TIMES, g, wanted, _asked_for(g, eps, None, "auto", seed))


@on_own_device
@untraced
def resistance_embedding(
    g: Graph, *, eps: float | None = None, probes: int | None = None, seed: int | None = None
) -> ArrayOut:
    """A point for each node, such that squared distances within a component estimate resistances.

    Each component is centred, so squared norms estimate the diagonal of the pseudoinverse of L.
    `effective_resistance` needs fewer probes for the same error, as it sketches only a part of each
    value.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).
    eps : float, optional
        Allows each value to be off by a factor 1 +- eps, with probability 99%.
    probes : int, optional
        In place of `eps`, the dimension of the points.
    seed : int, optional
        Seeds the sketch; None draws a fresh seed.

    Returns
    -------
    array, shape (..., n, probes)
        A constant to autograd.

    Raises
    ------
    ValueError
        Unless exactly one of `eps` and `probes` is given.
    MemoryError
        If the points would take more than half of the machine's memory.

    Examples
    --------
    >>> from torchsketch.graph import Graph, resistance_embedding
    >>> resistance_embedding(Graph.from_edges([[0, 1], [1, 2]]), probes=8, seed=0).shape
    (3, 8)
    """
    require_graph(g)
    sketch = sketch_of(g, eps, probes, seed)
    shape = (*g.weights.shape[:-1], g.num_nodes, sketch.count)
    require_memory(
        16 * math.prod(shape), "this embedding", "effective_resistance never holds all probes"
    )
    topology, Z = g._topology, np.empty((math.prod(shape[:-2]), *shape[-2:]))

    def at_once() -> int:
        return weightings_at_once(problem_of(topology)._replace(method="sketch"), topology)

    for items, circuit, _, scales in groups(topology, g._conductances(), at_once):
        points = circuit.embedding(sketch).reshape(len(items), *shape[-2:])
        points /= np.sqrt(scales[..., None])
        Z[items] = points
    return g._result(Z.reshape(shape))
