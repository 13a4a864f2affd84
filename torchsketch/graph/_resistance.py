"""Effective resistance, exact or sketched."""

from __future__ import annotations

import math
from typing import get_args

import numpy as np

from torchsketch._core import (
    ArrayLike,
    ArrayOut,
    HostArray,
    backend_of,
    on_own_device,
    replaced,
    require_choice,
    require_memory,
    stream_for,
    whole_number,
)
from torchsketch.backends import untraced
from torchsketch.graph._primitives import answer, circuits, context_of
from torchsketch.graph._quantities import METHODS, RESISTANCES, Query, Subject
from torchsketch.graph._route import ResistanceMethod, Route
from torchsketch.graph.iterative import Probes, probes_for
from torchsketch.graph.structure import Graph, Progress, pairs_of, require_graph


def sketch_of(g: Graph, eps: float | None, probes: int | None, seed: int | None) -> Probes:
    if (eps is None) == (probes is None):
        raise ValueError("a sketch needs either eps or probes, and not both")
    if eps is not None and not 0 < eps < 1:
        raise ValueError(
            f"eps must lie between 0 and 1, but is {eps}; leave it out for exact values"
        )
    count = whole_number("probes", probes, 1) if eps is None else probes_for(eps)
    return Probes(count, stream_for(seed), backend_of(g.weights).empty((0,), g.weights))


def _asked_for(
    g: Graph, eps: float | None, probes: int | None, method: ResistanceMethod, seed: int | None
) -> tuple[ResistanceMethod, Probes | None]:
    """The method, which stays "auto" only where `eps` leaves a choice, and the sketch if any."""
    require_choice("method", method, get_args(ResistanceMethod))
    if method != "sketch" and eps is None and probes is None:
        return "exact", None
    return "sketch" if method == "auto" and eps is None else method, sketch_of(g, eps, probes, seed)


def chosen_sketch(
    g: Graph, pairs: HostArray, eps: float | None, probes: int | None, seed: int | None
) -> Probes | None:
    """The sketch that method="auto" takes, or None if it takes an exact route."""
    method, sketch = _asked_for(g, eps, probes, "auto", seed)
    if sketch is None:
        return None
    solved = Subject(g._topology, pairs).sorted_pairs(g._topology).solved
    return sketch if solved.route(method, sketch.count) is Route.SKETCH else None


def resistance_query(
    g: Graph, pairs: HostArray, sketch: Probes | None, method: ResistanceMethod = "sketch"
) -> Query:
    query = Query(RESISTANCES, g.num_nodes, len(pairs))
    if sketch is None:
        return query
    return replaced(
        query,
        method=METHODS.index(method),
        probes=sketch.count,
        key_low=sketch.seed.key_low,
        key_high=sketch.seed.key_high,
        part=sketch.part,
        parts=sketch.parts,
    )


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
        probes: In place of `eps`, the size of the sketch. The RMS error is sqrt(2 / probes).
        method: "exact" or "sketch". "auto" is exact without `eps` and `probes`, sketches with
            `probes`, and takes whichever looks cheaper with `eps`.
        seed: Seeds the sketch.
        progress: Is called now and then with the share of an iterative solve that is done.

    >>> effective_resistance(Graph.from_edges([[0, 1], [1, 2], [3, 4]]), [[0, 2], [0, 3]])
    array([ 2., inf])
    """
    wanted = pairs_of(g, pairs)
    method, sketch = _asked_for(g, eps, probes, method, seed)
    context = context_of(Subject(g._topology, wanted, progress))
    return g._result(
        answer(resistance_query(g, wanted, sketch, method), context, g._conductances())
    )


@on_own_device
@untraced
def resistance_embedding(
    g: Graph, *, eps: float | None = None, probes: int | None = None, seed: int | None = None
) -> ArrayOut:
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
