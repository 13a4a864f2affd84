"""Repeated Kron reduction in a fill-reducing order. See kernels/cpu/elimination.cpp."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from torchsketch._core import HostArray, memory_budget, require_memory
from torchsketch.graph.exact import _portable_elimination
from torchsketch.graph.exact._dissection import nested_dissection
from torchsketch.graph.structure import SMALL_COMPONENT, Progress, Topology, by_rows, sorting_order
from torchsketch.native import host_extension

# Nodes of at most this degree are eliminated greedily, which is far quicker than dissecting them.
_PEELED_DEGREE = 10
#: What the factor, its resistances and their derivatives take for each entry.
BYTES_PER_ENTRY = 64
# Small enough that its square vanishes beside any weight.
_STEP = 1e-100


def host_code() -> Any:
    return host_extension() or _portable_elimination


def peeled(topology: Topology, most_degree: int) -> tuple[HostArray, HostArray, HostArray]:
    """Return an order of nodes with few neighbours at their turn, the rest, and their arcs."""
    buffers = host_code().peel(topology.size, topology.links.ravel(), most_degree)
    order, arcs = (np.frombuffer(x, np.int32) for x in buffers)
    remains = np.ones(topology.size, bool)
    remains[order] = False
    return order, np.flatnonzero(remains), arcs.reshape(-1, 2)


def elimination_order(topology: Topology) -> HostArray:
    """Return an order with low degrees first, and then METIS's nested dissection of the rest."""
    if "order" in topology.cache:
        return topology.cache["order"]
    if topology.copies > 1:
        return topology.tile(elimination_order(topology.single))
    if topology.has_small_components:
        # Even complete fill is cheap here, so a careful order would cost more than it saves.
        degrees = np.bincount(topology.links.ravel(), minlength=topology.size)
        return sorting_order(topology.components * np.int64(SMALL_COMPONENT) + degrees)
    order, rest, arcs = peeled(topology, _PEELED_DEGREE)
    if len(arcs):
        rest = rest[nested_dissection(len(rest), np.searchsorted(rest, arcs))]
    return topology.cache.setdefault("order", np.concatenate([order, rest]))


class Pattern:
    """Where the factor has entries, for the links and for `extra` pairs of no weight.

    With `stop`, only that many nodes are eliminated, and `extra` holds the fill among the others.
    """

    def __init__(
        self, topology: Topology, order: HostArray, extra: HostArray, stop: int | None = None
    ) -> None:
        size = self.size = topology.size
        self.stop = size if stop is None else stop
        self.order, self.place = order, np.empty(size, np.int32)
        self.place[order] = np.arange(size)
        self._link_count = len(topology.links)
        ends = self.place.take(np.concatenate([topology.links, extra]))
        self._ends = np.minimum(ends[:, 0], ends[:, 1]), np.maximum(ends[:, 0], ends[:, 1])
        marks = by_rows(size, *self._ends[::-1], np.ones(len(ends), bool))
        self._by_rows = marks.indptr.astype(np.int64), marks.indices.astype(np.int32)
        self._counts = np.zeros(size, np.int64)
        limit = memory_budget() // BYTES_PER_ENTRY
        fits = host_code().count_columns(*self._by_rows, self.stop, limit, self._counts)
        #: Multiply-adds of one pass; infinite if the factor does not fit in memory.
        self.work = float(np.sum(self._counts[: self.stop].astype(float) ** 2)) if fits else np.inf
        self.starts = np.concatenate([[0], np.cumsum(self._counts)])

    @cached_property
    def rows(self) -> HostArray:
        rows = np.empty(self.starts[-1], np.int32)
        host_code().list_columns(*self._by_rows, self.stop, self.starts[:-1].copy(), rows)
        return rows

    def until(self, stop: int) -> Pattern:
        """Return the pattern with all the same entries, for an elimination that ends at `stop`."""
        shorter = copy.copy(self)
        shorter.rows, shorter.stop = self.rows, stop
        return shorter

    @cached_property
    def _entries(self) -> HostArray:
        """The entry of each link, then of each extra pair."""
        entries = np.empty(len(self._ends[0]), np.int64)
        host_code().locate(self.starts, self.rows, *self._ends, entries)
        return entries

    def _listener(self, progress: Progress | None, before: float) -> Callable[[int], None]:
        """Return what reports the progress of one of the two passes, each half of the work."""
        return lambda done: progress(min(before + done / (self.work + 1), 1)) if progress else None

    def factor(
        self,
        weights: HostArray,
        slopes: HostArray | None = None,
        progress: Progress | None = None,
    ) -> tuple[HostArray, HostArray]:
        """Return the multipliers and 1 / d.

        With `slopes` for links and extra pairs, as dual numbers.
        """
        multipliers = np.zeros(len(self.rows), float if slopes is None else complex)
        multipliers[self._entries[: self._link_count]] = weights
        if slopes is not None:
            multipliers.imag = np.bincount(self._entries, slopes, len(multipliers))
        inverses, listener = np.empty(self.size, multipliers.dtype), self._listener(progress, 0)
        host_code().eliminate(self.starts, self.rows, self.stop, multipliers, inverses, listener)
        return multipliers, inverses

    def remaining_links(self) -> HostArray:
        """Return the entries among the nodes from `stop` on, as pairs numbered from there."""
        columns = np.repeat(np.arange(self.size - self.stop), self._counts[self.stop :])
        return np.stack([columns, self.rows[self.starts[self.stop] :] - self.stop], axis=1)

    def remaining_weights(self, multipliers: HostArray, inverses: HostArray) -> HostArray:
        """Return the weights of the remaining links in the Schur complement."""
        divisors = np.where(inverses > 0, inverses, 1)[self.stop :].repeat(
            self._counts[self.stop :]
        )
        return multipliers[self.starts[self.stop] :] / divisors

    def substituted(
        self,
        multipliers: HostArray,
        inverses: HostArray,
        remaining: HostArray | float = 0,
        progress: Progress | None = None,
    ) -> HostArray:
        """Return the resistances of the links and extra pairs, given those of remaining links."""
        R, listener = np.empty_like(multipliers), self._listener(progress, 0.5)
        R[self.starts[self.stop] :] = remaining
        host_code().substitute(
            self.starts, self.rows, self.stop, multipliers, inverses, R, listener
        )
        return R.take(self._entries)

    def resistances(
        self, weights: HostArray, slopes: HostArray | None = None, progress: Progress | None = None
    ) -> HostArray:
        """Return the resistances of the links, and then those of the extra pairs."""
        factor = self.factor(weights, slopes, progress=progress)
        return self.substituted(*factor, progress=progress)

    def pullback(self, weights: HostArray, cotangent: HostArray) -> HostArray:
        """Return the gradient in the links' weights of sum(cotangent * resistances).

        dR_k / dw_e = -(b_k' L^+ b_e)^2 is symmetric in k and e. So the gradient is the derivative
        of the links' resistances when the cotangent is added to the weights.
        """
        cotangent = np.where(np.isfinite(cotangent), cotangent, np.nan)
        peak = np.nanmax(np.abs(cotangent), initial=0)
        step = _STEP * np.max(weights, initial=1e-100) / peak if peak else 1.0
        return self.resistances(weights, cotangent * step).imag[: self._link_count] / step


def plain_pattern(topology: Topology) -> Pattern:
    if "pattern" not in topology.cache:
        topology.cache["pattern"] = Pattern(
            topology, elimination_order(topology), topology.links[:0]
        )
    pattern: Pattern = topology.cache["pattern"]
    return pattern


def with_last(order: HostArray, nodes: HostArray) -> HostArray:
    """Return the order with `nodes` moved to its end."""
    return np.concatenate([order[~np.isin(order, nodes)], nodes])


def require_factor(pattern: Pattern, what: str, alternative: str) -> Pattern:
    if pattern.work == np.inf:
        size = BYTES_PER_ENTRY * (int(pattern.starts[-1]) + 1)
        require_memory(size, f"{what}, counting only part of its factor,", alternative)
    return pattern
