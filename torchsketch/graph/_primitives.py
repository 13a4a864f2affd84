"""Host computations on a graph's weights, as primitives of the weights' own library."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsketch.backends import Array, Call, Primitive, backend_of
from torchsketch.backends._host import Handle, behind
from torchsketch.graph._circuit import Circuit, Progress
from torchsketch.graph._graph import Graph, require_conductances
from torchsketch.graph._topology import Topology


def circuits(
    topology: Topology, weights: Array, progress: Progress | None = None
) -> Iterator[tuple[Circuit, Array]]:
    """A circuit for each item of weights (..., m), with the mask of the edges that it has."""
    host = backend_of(weights).to_host(weights).astype(float)
    require_conductances(host, topology.edges)
    for part, links, present in topology.weightings(
        host.reshape(math.prod(host.shape[:-1]), host.shape[-1])
    ):
        yield Circuit(part, links, progress), present


def _like(values: Any, shape: Sequence[int], like: Array) -> list[Array]:
    return [backend_of(like).from_host(np.array(values, float).reshape(shape), like, like.dtype)]


@dataclass(eq=False)
class Quantity:
    """A vector of `size` numbers for each weighting, and the gradient of its inner products."""

    topology: Topology
    size: int
    value: Callable[[Circuit], Array]
    pullback: Callable[[Circuit, Array], Array]
    progress: Progress | None = None

    def of(self, graph: Graph) -> Array:
        return evaluate(Handle(self), graph._conductances())


def evaluate(quantity: int, conductances: Array) -> Array:
    """Takes the Handle of a Quantity."""
    return backend_of(conductances).apply(_VALUE, [conductances], (quantity,))[0]


def _value(call: Call) -> Sequence[Array]:
    quantity, (weights,) = behind(call.settings[0]), call.operands
    found = circuits(quantity.topology, weights, quantity.progress)
    return _like([quantity.value(x) for x, _ in found], _describe_value(call)[0][0], weights)


def _describe_value(call: Call) -> Sequence[tuple[tuple[int, ...], Any]]:
    weights = call.operands[0]
    return [((*weights.shape[:-1], behind(call.settings[0]).size), weights.dtype)]


def _pullback(call: Call) -> Sequence[Array]:
    quantity, (weights, cotangent) = behind(call.settings[0]), call.operands
    count = math.prod(weights.shape[:-1])
    rows = call.backend.to_host(cotangent).astype(float).reshape(count, quantity.size)
    gradient = np.zeros((count, weights.shape[-1]))
    for out, row, (circuit, present) in zip(
        gradient, rows, circuits(quantity.topology, weights), strict=True
    ):
        out[present] = circuit.topology.on_edges(quantity.pullback(circuit, row))
    return _like(gradient, weights.shape, weights)


def _refuse(*_: Any) -> Sequence[Array]:
    raise NotImplementedError(
        "resistances, diag(L+) and lambda_2 have first derivatives in reverse mode only; for more, "
        "express them through laplacian_pinv(g) @ currents"
    )


def _like_operand(position: int) -> Callable[[Call], Sequence[tuple[tuple[int, ...], Any]]]:
    return lambda call: [(tuple(call.operands[position].shape), call.operands[position].dtype)]


_PULLBACK = Primitive("graph_pullback", _pullback, _like_operand(0), _refuse, _refuse)
_VALUE = Primitive(
    "graph_value",
    _value,
    _describe_value,
    _refuse,
    lambda call, cotangents, _: call.backend.apply(
        _PULLBACK, [*call.operands, *cotangents], call.settings
    ),
)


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
        return backend_of(weights).apply(_SOLVE, [weights, currents], (Handle(self),))[0]


def _solve(call: Call) -> Sequence[Array]:
    weights, currents = call.operands
    found = behind(call.settings[0]).circuits(weights)
    items = call.backend.to_host(currents).astype(float).reshape(len(found), *currents.shape[-2:])
    # An operator is usually applied many times, which favours a factorization.
    return _like(
        [x.solve(f, 1000) for x, f in zip(found, items, strict=True)], currents.shape, currents
    )


def _solve_vjp(call: Call, cotangents: Sequence[Array], needs: Sequence[bool]) -> Sequence[Array]:
    factored, backend, (x,) = behind(call.settings[0]), call.backend, call.outputs
    xp, y = backend.xp, factored.solve(call.operands[0], cotangents[0])
    a, b = (backend.from_host(ends.copy(), x) for ends in factored.topology.edges.T)
    dx, dy = (xp.take(v, a, axis=-2) - xp.take(v, b, axis=-2) for v in (x, y))
    return -xp.sum(dx * dy, axis=-1) if needs[0] else None, y if needs[1] else None


def _no_forward_mode(*_: Any) -> Sequence[Array]:
    raise NotImplementedError("potentials have derivatives in reverse mode only; use jacrev or vjp")


_SOLVE = Primitive("graph_solve", _solve, _like_operand(1), _no_forward_mode, _solve_vjp)
