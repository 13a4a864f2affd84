"""Graphs whose components are all small, by one dense kernel. See kernels/graph/small_job.h."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import Any

import numpy as np

from torchsketch._core import Array, Arrays, HostArray, backend_of
from torchsketch.graph.exact._elimination import Pattern
from torchsketch.graph.structure import SMALL_COMPONENT, Topology, sorting_order
from torchsketch.linalg import trusted_runner
from torchsketch.native import (
    Launch,
    Runner,
    declared_struct,
    host_extension,
)

_JOB = declared_struct("graph/small_job.h", "SmallGraphsJob")
# The size of a SmallScratch.
_SCRATCH_BYTES = 9 * SMALL_COMPONENT


class SmallQuantity(IntEnum):
    RESISTANCES = 0
    DIAGONAL = 1
    FARNESS = 2
    KIRCHHOFF_INDEX = 3


def small_graph_runner(like: Array) -> Runner | None:
    """Return the kernel beside an array of float64, if there is one."""
    if host_extension() is None:
        return None
    return trusted_runner(like, "small_graphs", known_resistances)


class SmallGraphs:
    """A quantity of each component, with the edges and queries laid out on the device of `like`."""

    def __init__(
        self, topology: Topology, quantity: SmallQuantity, pairs: HostArray, like: Array
    ) -> None:
        components, sizes = topology.components, topology.component_sizes
        order, nodes = sorting_order(sizes.max() - sizes), sorting_order(components.astype(int))
        firsts = np.cumsum(sizes) - sizes
        turns, ranks = np.empty(len(sizes), np.int32), np.empty(topology.size, np.int32)
        turns[order] = np.arange(len(sizes))
        ranks[nodes] = np.arange(topology.size) - firsts.repeat(sizes)
        turns = turns.take(components)

        def grouped(ends: HostArray) -> list[HostArray]:
            starts, entries = np.zeros(len(sizes) + 1, np.int64), np.empty(len(ends), np.int64)
            flat = np.ascontiguousarray(ends, np.int64).ravel()
            host_extension().group_pairs(flat, turns, ranks, starts, entries)
            return [starts, entries]

        if quantity != SmallQuantity.RESISTANCES:
            is_total = quantity == SmallQuantity.KIRCHHOFF_INDEX
            pairs = np.stack([nodes[firsts] if is_total else np.arange(topology.size)] * 2, axis=1)
        edges = grouped(topology.edges)
        queries = edges if pairs is topology.edges else grouped(pairs)
        self._quantity, self._largest = quantity, int(sizes.max())
        self._counts = len(sizes), len(topology.edges), len(pairs)
        arrays = sizes[order].astype(np.int32), *edges, *queries
        self._arrays = [backend_of(like).adopted(x, like) for x in arrays]

    def run(self, kernel: Runner, weights: Array, cotangent: Array | None = None) -> Array:
        """Return the values (..., queries), or with their cotangent the gradient (..., edges).

        The operands are in float64, and laid out by rows.
        """
        backend, (components, edges, queries) = backend_of(weights), self._counts
        for_gradient, items = cotangent is not None, math.prod(weights.shape[:-1])
        out = backend.empty((*weights.shape[:-1], edges if for_gradient else queries), weights)
        operands: list[Any] = [*self._arrays, weights, cotangent, out]
        addresses = [0 if x is None else backend.address(x) for x in operands]
        size = self._largest
        shared = _SCRATCH_BYTES + 8 * (1 + for_gradient) * (size * (size + 1) // 2 + 3 * size)
        launch = Launch(items * components, 32 if size <= 32 else 64, shared)
        job = _JOB.pack(self._quantity, items, *self._counts, *addresses)
        kernel.run(int(for_gradient), job, "small_graphs", launch)
        return out


def known_resistances(like: Array) -> Arrays:
    """Return resistances, their gradient and a Kirchhoff index, for the first-use comparison."""
    rng, backend = np.random.default_rng(0), backend_of(like)
    path = np.stack([np.arange(35), np.arange(1, 36)], axis=1)
    edges = np.concatenate([path, rng.integers(0, 36, (30, 2)), [[37, 38], [38, 39]]])
    topology, (weights, cotangent) = Topology(40, edges), rng.uniform(1, 2, (2, len(edges)))
    if (kernel := small_graph_runner(like)) is None:
        pattern = Pattern(topology, np.arange(40), topology.links[:0])
        of_links = topology.link_weights(weights)
        gradient = pattern.pullback(of_links, topology.link_weights(cotangent))
        on_edges = [topology.on_edges(x) for x in (pattern.resistances(of_links), gradient)]
        # The last three nodes lie along a path.
        return [x[None] for x in (*on_edges, np.array([2 * np.sum(1 / weights[-2:])]))]
    given = [backend.from_host(x[None], like) for x in (weights, cotangent)]
    of_edges, of_components = (
        SmallGraphs(topology, x, edges, like)
        for x in (SmallQuantity.RESISTANCES, SmallQuantity.KIRCHHOFF_INDEX)
    )
    index = of_components.run(kernel, given[0])[:, -1:]
    return of_edges.run(kernel, given[0]), of_edges.run(kernel, *given), index
