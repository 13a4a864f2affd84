"""Host computations on a graph's weights, as primitives of the weights' own library."""

from __future__ import annotations

import collections
import math
import threading
import weakref
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from torchsketch._core import (
    Array,
    Arrays,
    Call,
    Context,
    HostArray,
    Layouts,
    Primitive,
    backend_of,
    like_operand,
    refusing,
)
from torchsketch.graph._circuit import Circuit
from torchsketch.graph._contracted import Shorted
from torchsketch.graph._quantities import QUANTITIES, Quantity, Query, Subject
from torchsketch.graph.iterative import Probes
from torchsketch.graph.structure import Graph, Progress, Topology, require_conductances


def circuits(
    topology: Topology, weights: Array, progress: Progress | None = None, *, warns: bool = True
) -> Iterator[tuple[Circuit, HostArray]]:
    """A circuit for each item of weights (..., m), with the mask of the edges that it has."""
    host = backend_of(weights).to_host(weights).astype(float)
    require_conductances(host, topology.edges, shorts=True)
    count = math.prod(host.shape[:-1])
    weightings = topology.weightings(host.reshape(count, host.shape[-1]))
    for item, (part, links, present) in enumerate(weightings):
        own = progress and partial(_within_batch, progress, item, count)
        circuit = Circuit(part, links, own, count if warns and item == 0 else 0)
        yield Shorted(circuit) if np.isinf(links).any() else circuit, present


def _within_batch(progress: Progress, item: int, count: int, share: float) -> None:
    progress((item + share) / count)


def from_host(values: Any, shape: Sequence[int], like: Array) -> list[Array]:
    return [backend_of(like).from_host(np.array(values, float).reshape(shape), like, like.dtype)]


# A traced program holds only the arrays of a Subject. Ordering its graph again at every call would
# cost more than the solve, so it looks for an equal Subject: a layer's, or a recent one.
_known: weakref.WeakSet[Subject] = weakref.WeakSet()
_recent: collections.deque[Subject] = collections.deque(maxlen=8)
_lock = threading.Lock()


def context_of(subject: Subject, *, lasting: bool = False) -> Context:
    if lasting:
        with _lock:
            _known.add(subject)
    return Context((subject.topology.edges, subject.pairs), subject)


def subject_of(call: Call) -> Subject:
    if call.context.live is not None:
        return call.context.live
    nodes, (edges, pairs) = (
        call.settings.nodes,
        map(call.backend.to_host, call.context.arrays or ()),
    )
    with _lock:
        for known in _known:
            same_edges = known.topology.size == nodes and np.array_equal(
                known.topology.edges, edges
            )
            if same_edges and np.array_equal(known.pairs, pairs):
                return known
        _recent.append(Subject(Topology(nodes, edges.copy()), pairs.copy()))
        _known.add(_recent[-1])
        return _recent[-1]


def _quantity(call: Call) -> Quantity:
    return QUANTITIES[call.settings.kind](call.settings, subject_of(call), call.operands[0])


def _value(call: Call) -> Arrays:
    quantity, (weights,) = _quantity(call), call.operands
    found = circuits(quantity.subject.topology, weights, quantity.subject.progress)
    return from_host([quantity.value(x) for x, _ in found], _describe_value(call)[0][0], weights)


def _describe_value(call: Call) -> Layouts:
    weights = call.operands[0]
    return [((*weights.shape[:-1], call.settings.size), weights.dtype)]


def _pullback(call: Call) -> Arrays:
    quantity, (weights, cotangent) = _quantity(call), call.operands
    count = math.prod(weights.shape[:-1])
    rows = call.backend.to_host(cotangent).astype(float).reshape(count, call.settings.size)
    gradient = np.zeros((count, weights.shape[-1]))
    for out, row, (circuit, present) in zip(
        gradient, rows, circuits(quantity.subject.topology, weights, warns=False), strict=True
    ):
        out[present] = circuit.topology.on_edges(quantity.pullback(circuit, row))
    return from_host(gradient, weights.shape, weights)


_refuse = refusing(
    "resistances, diag(L+) and lambda_2 have first derivatives in reverse mode only; for more, "
    "express them through laplacian_pinv(g) @ currents"
)
_PULLBACK = Primitive(
    "graph_quantity_gradient",
    _pullback,
    like_operand(0),
    _refuse,
    _refuse,
    settings=Query,
    item_axes=1,
)
_VALUE = Primitive(
    "graph_quantity",
    _value,
    _describe_value,
    _refuse,
    lambda call, bars, _: _PULLBACK([*call.operands, *bars], call.settings, call.context),
    settings=Query,
    item_axes=1,
)


def answer(query: Query, context: Context, conductances: Array) -> Array:
    """The values (..., query.size) for conductances (..., m)."""
    return _VALUE([conductances], query, context)[0]


def answer_for(g: Graph, kind: int, size: int, sketch: Probes | None = None) -> Array:
    """The same for a query without pairs, in the dtype to compute in."""
    query = Query(kind, g.num_nodes, size).allowing("auto" if sketch else "exact", sketch)
    return answer(query, context_of(Subject(g._topology)), g._conductances())
