"""Host computations on a graph's weights, as primitives of the weights' own library."""

from __future__ import annotations

import collections
import math
import threading
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsketch._core import (
    Array,
    Arrays,
    Call,
    Context,
    Layouts,
    Primitive,
    backend_of,
    like_operand,
    refusing,
)
from torchsketch.graph._batches import groups, scales_of
from torchsketch.graph._on_small_graphs import by_dense_kernel
from torchsketch.graph._quantities import QUANTITIES, Quantity, Query, Subject
from torchsketch.graph.iterative import Probes
from torchsketch.graph.structure import Graph, Topology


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
    if (output := by_dense_kernel(quantity, weights)) is not None:
        return [output]
    subject, shape = quantity.subject, _describe_value(call)[0][0]
    values = np.empty((math.prod(shape[:-1]), call.settings.size))
    for items, circuit, _, scales in groups(
        subject.topology, weights, quantity.at_once, subject.progress
    ):
        own = quantity.tiled(len(items)).value(circuit).reshape(len(items), call.settings.size)
        values[items] = quantity.rescaled(own, scales)
    return from_host(values, shape, weights)


def _describe_value(call: Call) -> Layouts:
    weights = call.operands[0]
    return [((*weights.shape[:-1], call.settings.size), weights.dtype)]


def _pullback(call: Call) -> Arrays:
    quantity, (weights, cotangent) = _quantity(call), call.operands
    if (output := by_dense_kernel(quantity, weights, cotangent)) is not None:
        return [output]
    count, topology = math.prod(weights.shape[:-1]), quantity.subject.topology
    rows = call.backend.to_host(cotangent).astype(float).reshape(count, call.settings.size)
    gradient = np.zeros((count, weights.shape[-1]))
    for items, circuit, present, scales in groups(topology, weights, quantity.at_once, warns=False):
        given, sizes, own = rows[items], np.ones((1, 1)), np.zeros(len(present))
        if len(items) > 1:  # No item's cotangent may swamp another's, or spread a NaN to it.
            given = np.where(quantity.varies(), given, 0)
            is_finite = np.isfinite(given).all(axis=1, keepdims=True)
            given = np.where(is_finite, given, 0)
            sizes = scales_of(given)
            given, sizes = given / sizes, np.where(is_finite, sizes, np.nan)
        of_links = quantity.tiled(len(items)).pullback(circuit, given.ravel())
        own[present] = circuit.topology.on_edges(of_links)
        gradient[items] = quantity.rescaled(own.reshape(len(items), -1) * (sizes / scales), scales)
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
    """Return the values (..., query.size) for conductances (..., m)."""
    return _VALUE([conductances], query, context)[0]


def answer_for(g: Graph, kind: int, size: int, sketch: Probes | None = None) -> Array:
    """Return the answer to a query without pairs, in the dtype to compute in."""
    query = Query(kind, g.num_nodes, size).allowing("auto" if sketch else "exact", sketch)
    return answer(query, context_of(Subject(g._topology)), g._conductances())
