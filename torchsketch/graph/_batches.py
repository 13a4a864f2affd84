"""Splits a batch of weightings into groups, each solved as one weighting of a tiled graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from torchsketch._core import Array, HostArray, backend_of
from torchsketch.graph._circuit import Circuit
from torchsketch.graph._contracted import Shorted
from torchsketch.graph.structure import Progress, Topology, require_conductances, tiled_nodes


class Group(NamedTuple):
    #: Its places in the flattened batch.
    items: HostArray
    circuit: Circuit
    #: Which edges of all its copies the circuit has.
    present: HostArray
    #: The circuit has each item's weights over its scale. Shape (items, 1).
    scales: HostArray


def scales_of(rows: HostArray) -> HostArray:
    """Return a power of two near the largest entry of each row."""
    return np.ldexp(0.5, np.frexp(np.max(np.abs(rows), axis=1, keepdims=True, initial=0))[1])


def _keep_the_structure(topology: Topology, rows: HostArray) -> HostArray:
    """Return which weightings have no short circuit, and no zeros that cut the graph."""
    keep = np.asarray(np.isfinite(rows).all(axis=1))
    doubtful = np.flatnonzero(~rows.all(axis=1))
    if len(doubtful):
        size, edges = topology.size, tiled_nodes(topology.edges, topology.size, len(doubtful))
        labels = Topology(size * len(doubtful), edges[rows[doubtful].ravel() > 0]).components
        pieces = np.diff(labels[::size], append=labels.max() + 1)
        keep[doubtful] &= pieces == len(topology.component_sizes)
    return keep


def _within_batch(progress: Progress, before: int, items: int, count: int, share: float) -> None:
    progress((before + share * items) / count)


def groups(
    topology: Topology,
    weights: Array,
    at_once: Callable[[], int] = lambda: 1,
    progress: Progress | None = None,
    *,
    warns: bool = True,
) -> Iterator[Group]:
    """Yield the groups of weights (..., m). An item that changes the structure is on its own."""
    host = backend_of(weights).to_host(weights).astype(float)
    require_conductances(host, topology.edges, shorts=True)
    count = math.prod(host.shape[:-1])
    rows, together, parts = host.reshape(count, host.shape[-1]), np.zeros(count, bool), []
    if count > 1 and len(topology.links) and (most := at_once()) > 1:
        together = _keep_the_structure(topology, rows)
        if together.any():
            parts = np.array_split(np.flatnonzero(together), -(-together.sum() // most))
    done = 0
    for items in [*parts, *np.flatnonzero(~together)[:, None]]:
        if len(items) > 1:
            part, given = topology.tiled(len(items)), rows[items] * topology.proper
            scales, present = scales_of(given), np.ones(len(part.edges), bool)
            links = part.link_weights((given / scales).ravel())
        else:
            (part, links, present), scales = next(topology.weightings(rows[items])), np.ones((1, 1))
        own = progress and partial(_within_batch, progress, done, len(items), count)
        circuit = Circuit(part, links, own, count if warns and not done else 0)
        yield Group(items, Shorted(circuit) if np.isinf(links).any() else circuit, present, scales)
        done += len(items)
