"""Host computations on a graph's weights, as primitives of the weights' own library."""

from __future__ import annotations

import collections
import math
import threading
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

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
from torchsketch.graph._quantities import QUANTITIES, Quantity, Query, Subject
from torchsketch.graph.structure import Graph, Progress, Topology, require_conductances


def circuits(
    topology: Topology, weights: Array, progress: Progress | None = None
) -> Iterator[tuple[Circuit, HostArray]]:
    """A circuit for each item of weights (..., m), with the mask of the edges that it has."""
    host = backend_of(weights).to_host(weights).astype(float)
    require_conductances(host, topology.edges)
    for part, links, present in topology.weightings(
        host.reshape(math.prod(host.shape[:-1]), host.shape[-1])
    ):
        yield Circuit(part, links, progress), present


def _like(values: Any, shape: Sequence[int], like: Array) -> list[Array]:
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


def _subject(call: Call) -> Subject:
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
    return QUANTITIES[call.settings.kind](call.settings, _subject(call), call.operands[0])


def _value(call: Call) -> Arrays:
    quantity, (weights,) = _quantity(call), call.operands
    found = circuits(quantity.subject.topology, weights, quantity.subject.progress)
    return _like([quantity.value(x) for x, _ in found], _describe_value(call)[0][0], weights)


def _describe_value(call: Call) -> Layouts:
    weights = call.operands[0]
    return [((*weights.shape[:-1], call.settings.size), weights.dtype)]


def _pullback(call: Call) -> Arrays:
    quantity, (weights, cotangent) = _quantity(call), call.operands
    count = math.prod(weights.shape[:-1])
    rows = call.backend.to_host(cotangent).astype(float).reshape(count, call.settings.size)
    gradient = np.zeros((count, weights.shape[-1]))
    for out, row, (circuit, present) in zip(
        gradient, rows, circuits(quantity.subject.topology, weights), strict=True
    ):
        out[present] = circuit.topology.on_edges(quantity.pullback(circuit, row))
    return _like(gradient, weights.shape, weights)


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


def answer_for(g: Graph, kind: int, size: int) -> Array:
    """The same for a query without pairs, in the graph's own dtype."""
    context = context_of(Subject(g._topology))
    return g._result(answer(Query(kind, g.num_nodes, size), context, g._conductances()))


class _Nodes(NamedTuple):
    nodes: int


class Factored:
    """Keeps the circuits, and so the factors, of the weights that it last solved with."""

    def __init__(self, topology: Topology) -> None:
        self.topology, self._last = topology, (np.zeros((0, 0, 0)), list[Circuit]())

    def circuits(self, weights: Array) -> list[Circuit]:
        host, last = backend_of(weights).to_host(weights), self._last
        if not np.array_equal(host, last[0]):
            self._last = last = host.copy(), [x for x, _ in circuits(self.topology, weights)]
        return last[1]

    def solve(self, weights: Array, currents: Array) -> Array:
        """L^+ currents (..., n, k), for weights of the same batch shape."""
        edges = self.topology.edges
        return _SOLVE(
            [weights, currents], _Nodes(self.topology.size), Context((edges, edges[:0]), self)
        )[0]


# An operator is usually applied many times, which favours a factorization.
_EXPECTED_SOLVES = 1000


def _solve(call: Call) -> Arrays:
    weights, currents = call.operands
    found = (call.context.live or Factored(_subject(call).topology)).circuits(weights)
    items = call.backend.to_host(currents).astype(float).reshape(len(found), *currents.shape[-2:])
    potentials = [x.solve(f, _EXPECTED_SOLVES) for x, f in zip(found, items, strict=True)]
    return _like(potentials, currents.shape, currents)


def _solve_vjp(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
    xp, (x,), (edges, _) = call.backend.xp, call.outputs, call.context.arrays or ()
    (y,) = _SOLVE([call.operands[0], cotangents[0]], call.settings, call.context)
    edges = xp.asarray(edges, device=call.backend.device(x))
    dx, dy = (xp.take(v, edges[:, 0], axis=-2) - xp.take(v, edges[:, 1], axis=-2) for v in (x, y))
    return -xp.sum(dx * dy, axis=-1) if needs[0] else None, y if needs[1] else None


_SOLVE: Primitive = Primitive(
    "graph_potentials",
    _solve,
    like_operand(1),
    refusing("potentials have derivatives in reverse mode only; use jacrev or vjp"),
    _solve_vjp,
    settings=_Nodes,
    item_axes=1,
)
