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
    """The method, which stays "auto" only where `eps` leaves a choice, and the sketch if any."""
    require_choice("method", method, get_args(ResistanceMethod))
    if method != "sketch" and eps is None and probes is None:
        return "exact" if method == "auto" else method, None
    return "sketch" if method == "auto" and eps is None else method, sketch_of(g, eps, probes, seed)


def chosen_sketch(
    g: Graph, pairs: HostArray, eps: float | None, probes: int | None, seed: int | None
) -> Probes | None:
    """The sketch that method="auto" takes, with all its probes; or None for an exact route."""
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
    """R(i, j) = (e_i - e_j)' L^+ (e_i - e_j) for each pair (..., k); inf across components.

    It is differentiable in the weights. The exact method costs what the fill of the graph does, and
    the sketch O(m) for each probe.

    Args:
        pairs: Node numbers of shape (k, 2); by default `g.edges`.
        eps: Allows each value to be off by a factor 1 +- eps, with probability 99%.
        probes: In place of `eps`, the size of the sketch. The RMS error is at most
            sqrt(2 / probes), and on most graphs several times less.
        method: "exact" or "sketch". "auto" is exact without `eps` and `probes`, sketches with
            `probes`, and takes whichever looks cheaper with `eps`. "elimination" is "exact" but
            never iterates.
        seed: Seeds the sketch.
        progress: Is called now and then with the share of the work that is done.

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
    """R(node, v) for every v, of shape (..., n), for about the cost of one factorization.

    `eps` and `seed` are those of `effective_resistance`.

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
    """The expected steps (..., k) of a random walk from one node of a pair to the other and back.

    That is their resistance times the sum of their component's weighted degrees, without
    self-loops. The arguments are those of `effective_resistance`.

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
    """Points Z (..., n, probes) with |Z_i - Z_j|^2 ~ R(i, j) within each component.

    The arguments are those of `effective_resistance`. Each component is centred, so |Z_i|^2
    estimates diag(L^+). `effective_resistance` needs fewer probes for the same error, as it
    sketches only a part of each value. The result is a constant to autograd.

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
