"""A circuit's potentials and currents, under current sources and fixed potentials."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    HostArray,
    backend_of,
    common_batch,
    floating_arrays,
    on_own_device,
)
from torchsketch.backends import untraced
from torchsketch.graph._potentials import Factored, differences, outflow
from torchsketch.graph.structure import Graph, Topology, node_list, require_graph


def _at_nodes(values: Array, fixed: HostArray, size: int) -> Array:
    """Return the values (..., k) at the fixed nodes, and zero at the others."""
    backend, places = backend_of(values), np.full(size, len(fixed))
    places[fixed] = np.arange(len(fixed))
    padded = backend.xp.concat([values, backend.full((*values.shape[:-1], 1), 0, values)], axis=-1)
    return backend.xp.take(padded, backend.from_host(places, values), axis=-1)


class _Shorts:
    """The edges of no resistance, as a circuit of their own in which all are alike."""

    def __init__(self, topology: Topology, fixed: HostArray, weights: Array) -> None:
        self._topology, self._weights = topology, weights
        self._factored = Factored(topology, fixed, 2)

    def _potentials(self, currents: Array) -> Array:
        return self._factored.solve(self._weights, currents[..., None])[..., 0]

    def _flows(self, potentials: Array) -> Array:
        return self._weights * differences(potentials, self._topology.edges)

    def extended(self, held: Array) -> Array:
        """Return the fixed potentials, also at the nodes that are shorted to fixed ones."""
        backend = backend_of(held)
        held = held - self._potentials(outflow(self._topology, self._flows(held)))
        if backend.is_concrete(held) and 0 not in held.shape:
            drops, sizes = (np.abs(backend.to_host(x)) for x in (self._flows(held), held))
            noise = 1000 * backend.eps(held.dtype) + 1e-8
            if len(wrong := np.argwhere(drops > noise * sizes.max(axis=-1, keepdims=True))):
                raise ValueError(
                    f"edge {wrong[0, -1]} has a resistance of zero, and is part of a short circuit "
                    "between nodes that are fixed at different potentials"
                )
        return held

    def carrying(self, currents: Array) -> Array:
        """Return the flows in which the short circuits take these currents away."""
        return self._flows(self._potentials(currents))


def _arguments(
    g: Graph, currents: Any, fixed: Any, potentials: Any
) -> tuple[HostArray, Array, Array, Any]:
    """Return the fixed nodes, the currents and their potentials, and the results' dtype."""
    if fixed is None and potentials is not None:
        raise ValueError("potentials are those of the nodes in fixed, which is not given")
    if fixed is None and currents is None:
        raise ValueError("nothing drives the circuit; give currents, or fixed and potentials")
    nodes = node_list("fixed", np.zeros(0, int) if fixed is None else fixed, g.num_nodes)
    has_no_currents = currents is None
    given = {"currents": currents, "potentials": potentials}
    given = {name: 0 if x is None else x for name, x in given.items()}
    backend, (_, currents, potentials), dtype = floating_arrays(weights=g.weights, **given)
    if has_no_currents:
        currents = backend.full((g.num_nodes,), 0, currents)
    if potentials.ndim == 0:
        potentials = backend.broadcast_to(potentials, (len(nodes),))
    for name, x, count, what in [
        ("currents", currents, g.num_nodes, "node"),
        ("potentials", potentials, len(nodes), "node in fixed"),
    ]:
        if tuple(x.shape[-1:]) != (count,):
            raise ValueError(
                f"{name} must have shape (..., {count}), one for each {what}, "
                f"but has {tuple(x.shape)}"
            )
    common_batch(
        weights=g.weights.shape[:-1], currents=currents.shape[:-1], potentials=potentials.shape[:-1]
    )
    return nodes, currents, potentials, dtype


@on_own_device
@untraced
def solve_circuit(
    g: Graph,
    *,
    currents: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    potentials: ArrayLike | float | None = None,
) -> tuple[ArrayOut, ArrayOut]:
    """The potentials and currents of a circuit, under current sources and fixed potentials.

    Both results are differentiable in the weights, the currents and the potentials.

    Parameters
    ----------
    g : Graph
        With n nodes, m edges and weights of shape (..., m).
    currents : array_like, shape (..., n), optional
        Those injected at the nodes. A fixed node takes up its own.
    fixed : array_like of int, shape (k,), optional
        The nodes whose potentials are given.
    potentials : float or array_like, shape (..., k), optional
        Theirs; by default 0, for ground.

    Returns
    -------
    node_potentials : array, shape (..., n)
        On a component with no fixed node, their mean is zero.
    edge_currents : array, shape (..., m)
        Each runs from its edge's first node to its second.

    Raises
    ------
    ValueError
        If nothing drives the circuit, the currents into a component with no fixed node do not sum
        to zero, or a short circuit joins different fixed potentials.

    Examples
    --------
    >>> from torchsketch.graph import Graph, solve_circuit
    >>> g = Graph.from_edges([[0, 1], [1, 2]], [1.0, 3.0], resistances=True)
    >>> [x.round(6) for x in solve_circuit(g, fixed=[0, 2], potentials=[8, 0])]
    [array([8., 6., 0.]), array([2., 2.])]
    """
    require_graph(g)
    nodes, injected, given, dtype = _arguments(g, currents, fixed, potentials)
    backend, topology = backend_of(injected), g._topology
    # A current is a large weight times a small difference of potentials, which needs more digits.
    injected, given = (backend.cast(x, backend.widened(x.dtype, x)) for x in (injected, given))
    xp, real = backend.xp, backend.real_dtype(injected.dtype)
    weights, held = backend.cast(g._conductances(), real), _at_nodes(given, nodes, g.num_nodes)
    is_short = xp.isinf(weights)
    finite, shorts = xp.where(is_short, xp.zeros_like(weights), weights), None
    shares = 1 if g._shares is None else backend.from_host(g._shares, weights, real)
    with backend.quietly():
        if not backend.is_concrete(weights) or bool(xp.any(is_short)):
            shorts = _Shorts(topology, nodes, backend.cast(is_short, real) * shares)
            held = shorts.extended(held)
        drive = injected - outflow(topology, finite * differences(held, topology.edges))
        solved = Factored(topology, nodes, 2).solve(weights, drive[..., None], must_balance=True)
        x = held + solved[..., 0]
        flows = finite * differences(x, topology.edges)
        if shorts is not None:
            flows = flows + shorts.carrying(injected - outflow(topology, flows))
    return backend.cast(x, dtype), backend.cast(flows / shares, dtype)
