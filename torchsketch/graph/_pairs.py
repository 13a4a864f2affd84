"""Pairs of nodes, with the work on them that depends on no weights."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph._route import FEW, Problem, ResistanceMethod, problem_of
from torchsketch.graph.exact import Pattern, plain_pattern, with_last
from torchsketch.graph.structure import Topology


class Pairs:
    """Pairs of distinct nodes of one component. Each copy of a tiled graph has as many."""

    def __init__(self, topology: Topology, ends: HostArray) -> None:
        self.topology, self.ends = topology, ends

    @cached_property
    def _links(self) -> HostArray:
        return self.topology.links_of(self.ends)

    @cached_property
    def _distant(self) -> HostArray:
        return self.ends.compress(self._links < 0, axis=0)

    @cached_property
    def _centres(self) -> HostArray:
        """Return whether each node is in all of the many distant pairs of its component.

        If it is eliminated last, they add only one entry to each column.
        """
        topology, components = self.topology, self.topology.components
        counts = np.bincount(self._distant.ravel(), minlength=topology.size)
        in_component = np.bincount(components[self._distant[:, 0]], minlength=topology.size)
        return (
            (counts == in_component[components])
            & (counts > 0)
            & (len(self._distant) > FEW * topology.copies)
        )

    def problem(self, method: ResistanceMethod, probes: int) -> Problem:
        copies = self.topology.copies
        return problem_of(self.topology, len(self.ends) // copies)._replace(
            method=method,
            probes=probes,
            distant_pairs=lambda: int(np.sum(~self._centres[self._distant].any(axis=1))) // copies,
        )

    @cached_property
    def in_pattern(self) -> tuple[Pattern, HostArray] | None:
        """A pattern that holds the pairs, and their places among its resistances, if it fits."""
        pattern, places = plain_pattern(self.topology), self._links.copy()
        if len(self._distant):
            order = with_last(pattern.order, np.flatnonzero(self._centres))
            pattern = Pattern(self.topology, order, self._distant)
            places[places < 0] = len(self.topology.links) + np.arange(len(self._distant))
        return (pattern, places) if pattern.work < np.inf else None
