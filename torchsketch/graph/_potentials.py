"""Potentials from currents, and currents from flows, with derivatives of any order."""

from __future__ import annotations

import math
from collections.abc import Sequence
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
    by_parts,
    common_batch,
    expand,
    like_operand,
    refusing,
)
from torchsketch.graph._batches import Group, groups
from torchsketch.graph._circuit import Circuit
from torchsketch.graph._contracted import Grounded
from torchsketch.graph._primitives import from_host, subject_of
from torchsketch.graph._route import problem_of, weightings_at_once
from torchsketch.graph.structure import Topology, sums_by

# An operator is usually applied many times, which favours a factorization.
_EXPECTED_SOLVES = 1000
# Currents balance if their sum is below this share of their sizes, which float32 data can meet.
_IMBALANCE = 1e-5


class _Settings(NamedTuple):
    nodes: int
    #: Whether a current that has nowhere to go is an error, and not projected away.
    must_balance: int = 0


class Factored:
    """Keeps the circuits, and so the factors, of the weights that it last solved with."""

    #: The nodes that are held at zero, and how many solves are expected. Pickles may lack both.
    fixed: HostArray = np.zeros(0, np.int64)
    solves: int = _EXPECTED_SOLVES

    def __init__(
        self, topology: Topology, fixed: HostArray = fixed, solves: int = _EXPECTED_SOLVES
    ) -> None:
        self.topology, self.fixed, self.solves = topology, fixed, solves
        self._last = np.zeros((0, 0, 0)), list[tuple[Group, Circuit | Grounded]]()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": (np.zeros((0, 0, 0)), [])}

    def _at_once(self) -> int:
        return weightings_at_once(problem_of(self.topology), self.topology)

    def circuits(self, weights: Array) -> list[tuple[Group, Circuit | Grounded]]:
        host, last = backend_of(weights).to_host(weights), self._last
        if not np.array_equal(host, last[0]):
            held = [
                (x, Grounded(x.circuit, self.fixed) if len(self.fixed) else x.circuit)
                for x in groups(self.topology, weights, self._at_once)
            ]
            self._last = last = host.copy(), held
        return last[1]

    def solve(self, weights: Array, currents: Array, *, must_balance: bool = False) -> Array:
        """Return the potentials of currents (..., n, k). The two batches broadcast."""
        backend, (*batch, n, k) = backend_of(currents), currents.shape
        xp, count = backend.xp, math.prod(batch)
        if weights.ndim == 1 and batch:  # One factor serves them all.
            columns = xp.reshape(xp.moveaxis(currents, -2, 0), (n, count * k))
            x = self.solve(weights, columns, must_balance=must_balance)
            return xp.moveaxis(xp.reshape(x, (n, *batch, k)), 0, -2)
        shared = common_batch(weights=weights.shape[:-1], currents=tuple(batch))
        weights, settings = expand(weights, shared, 1), _Settings(n, int(must_balance))
        # torch.export warns of an empty array, unless it is a view of another that it stores.
        edges = self.topology.edges
        fixed = np.stack([self.fixed] * 2, axis=1) if len(self.fixed) else edges[:0]
        context = Context((edges, fixed), self)
        return by_parts(
            lambda f: _SOLVE([weights, f], settings, context)[0], expand(currents, shared, 2)
        )


def _require_balance(topology: Topology, fixed: HostArray, currents: HostArray) -> None:
    sums, sizes = (sums_by(topology.components, x) for x in (currents, np.abs(currents)))
    sums[topology.components[topology.tile(fixed)]] = 0
    if len(wrong := np.argwhere(np.abs(sums) > _IMBALANCE * sizes)):
        node = np.argmax(topology.components == wrong[0, 0]) % topology.single.size
        raise ValueError(
            f"the currents into the component of node {node} sum to {sums[tuple(wrong[0])]:.3g}, "
            "which has nowhere to go; make them sum to zero, or list one of its nodes in fixed"
        )


def _solve(call: Call) -> Arrays:
    (weights, currents), factored = call.operands, call.context.live
    if factored is None:
        subject = subject_of(call)
        factored = Factored(subject.topology, subject.pairs[:, 0])
    *batch, size, columns = currents.shape
    given = call.backend.to_host(currents).astype(float).reshape(math.prod(batch), size, columns)
    potentials = np.empty_like(given)
    for (items, _, _, scales), circuit in factored.circuits(weights):
        own = given[items].reshape(len(items) * size, columns)
        if call.settings.must_balance:
            _require_balance(circuit.topology, factored.fixed, own)
        x = circuit.solve(own, factored.solves)
        potentials[items] = x.reshape(len(items), size, columns) / scales[..., None]
    return from_host(potentials, currents.shape, currents)


def differences(x: Array, edges: Array, axis: int = -1) -> Array:
    """Return the drop in x from each edge's first node to its second."""
    backend = backend_of(x)
    xp = backend.xp
    edges = backend.from_host(edges, x) if isinstance(edges, np.ndarray) else edges
    edges = xp.asarray(edges, device=backend.device(x))
    return xp.take(x, edges[:, 0], axis=axis) - xp.take(x, edges[:, 1], axis=axis)


def _solve_vjp(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
    (x,), (edges, _) = call.outputs, call.context.arrays or ()
    (y,) = _SOLVE([call.operands[0], cotangents[0]], _Settings(call.settings.nodes), call.context)
    products = differences(x, edges, -2) * differences(y, edges, -2)
    return -call.backend.xp.sum(products, axis=-1) if needs[0] else None, y if needs[1] else None


_no_forward_mode = refusing("potentials have derivatives in reverse mode only; use jacrev or vjp")
_SOLVE: Primitive = Primitive(
    "graph_potentials",
    _solve,
    like_operand(1),
    _no_forward_mode,
    _solve_vjp,
    settings=_Settings,
    item_axes=1,
)


def _describe_outflow(call: Call) -> Layouts:
    return [((*call.operands[0].shape[:-1], call.settings.nodes), call.operands[0].dtype)]


def _outflow(call: Call) -> Arrays:
    (flows,), edges = call.operands, (call.context.live or subject_of(call).topology).edges
    host = call.backend.to_host(flows).reshape(math.prod(flows.shape[:-1]), len(edges)).T
    leaving, arriving = (sums_by(ends, host, call.settings.nodes) for ends in edges.T)
    return from_host((leaving - arriving).T, _describe_outflow(call)[0][0], flows)


_OUTFLOW = Primitive(
    "graph_outflow",
    _outflow,
    _describe_outflow,
    _no_forward_mode,
    lambda call, bars, _: [differences(bars[0], (call.context.arrays or ())[0])],
    settings=_Settings,
    item_axes=1,
)


def outflow(topology: Topology, flows: Array) -> Array:
    """Return the net current (..., n) that leaves each node, for those (..., m) along the edges."""
    context = Context((topology.edges, topology.edges[:0]), topology)
    return by_parts(lambda x: _OUTFLOW([x], _Settings(topology.size), context)[0], flows)
