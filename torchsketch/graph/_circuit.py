"""Quantities of one weighting on the host, each with its adjoint rule."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph._route import (
    AFTER_ELIMINATION,
    ResistanceMethod,
    Route,
    choose_route,
    elimination_pays,
    problem_of,
)
from torchsketch.graph.exact import Pattern, host_code, plain_pattern, require_factor
from torchsketch.graph.iterative import Factor, PanelSolver, approximate_factor
from torchsketch.graph.structure import Progress, Topology, Weighting, potential_differences

_TOLERANCE = 1e-10


# Unit currents are solved for this many pairs at a time, and lambda_2 takes about this many solves.
_PAIRS_AT_ONCE, _LANCZOS_SOLVES = 32, 200
# Up to this many nodes, the dense L^+ is cheaper than Lanczos's method.
_MOST_DENSE_NODES = 100


class Pairs:
    """Pairs of distinct nodes of one component, with what follows from the topology alone."""

    def __init__(self, topology: Topology, ends: HostArray, *, add_fill: bool = True) -> None:
        self.topology, self.ends, self._add_fill = topology, ends, add_fill

    @cached_property
    def _links(self) -> HostArray:
        return self.topology.links_of(self.ends)

    def route(self, method: ResistanceMethod = "exact", probes: int = 0) -> Route:
        problem = problem_of(self.topology, len(self.ends))._replace(method=method, probes=probes)
        if self._add_fill:
            problem = problem._replace(distant_pairs=lambda: int(np.sum(self._links < 0)))
        return choose_route(problem)

    @cached_property
    def in_pattern(self) -> tuple[Pattern, HostArray] | None:
        """A pattern that holds the pairs, and their places among its resistances, if it fits."""
        pattern, places = plain_pattern(self.topology), self._links.copy()
        distant = self.ends.compress(places < 0, axis=0)
        if len(distant):
            pattern = Pattern(self.topology, pattern.order, distant)
            places[places < 0] = len(self.topology.links) + np.arange(len(distant))
        return (pattern, places) if pattern.work < np.inf else None


class Circuit(Weighting):
    """Solves with one weighting. It keeps its factors."""

    def __init__(
        self, topology: Topology, weights: HostArray, progress: Progress | None = None
    ) -> None:
        super().__init__(topology, weights, progress)
        self._solvers: dict[bool, PanelSolver] = {}
        self._lock = threading.Lock()

    def solve(self, currents: HostArray, solves: float = 0) -> HostArray:
        """L^+ currents (n, k), where `solves` right-hand sides are expected in all."""
        import scipy.sparse

        topology = self.topology
        if not currents.size:
            return currents
        direct = True in self._solvers or elimination_pays(
            problem_of(topology), max(solves, currents.shape[1])
        )
        if direct not in self._solvers:
            if direct:
                pattern = plain_pattern(topology)
                multipliers, inverses = pattern.factor(self.weights)
                upper = scipy.sparse.csr_array(
                    (multipliers, pattern.rows, pattern.starts), (topology.size,) * 2
                )
                factor = Factor(pattern.place, upper, inverses, np.arange(topology.size + 1))
            else:
                factor = approximate_factor(topology, self.weights, self.weights)
            self._solvers[direct] = PanelSolver(topology, self.weights, factor, np.zeros(1))
        finite = np.isfinite(currents).all(axis=0)
        balanced = topology.centred(np.where(finite, currents, 0))
        with self._lock:  # a solver has one workspace
            x = self._solvers[direct].solve(balanced, 0 if direct else _TOLERANCE)
        return np.where(finite, topology.centred(x), np.nan)

    def _unit_potentials(self, pairs: HostArray) -> Iterator[tuple[slice, HostArray]]:
        """The potentials of a unit current between each pair, a few pairs at a time."""
        for first in range(0, len(pairs), _PAIRS_AT_ONCE):
            some = pairs[first : first + _PAIRS_AT_ONCE]
            currents = np.zeros((self.topology.size, len(some)))
            currents[some.T, np.arange(len(some))] = [[1], [-1]]
            yield slice(first, first + _PAIRS_AT_ONCE), self.solve(currents, len(pairs))
            self.progress((first + len(some)) / len(pairs))

    def resistances(self, pairs: Pairs, route: Route) -> HostArray:
        """By any route but the sketch."""
        if route is Route.ELIMINATION:
            if pairs.in_pattern is None:
                return self.resistances(pairs, AFTER_ELIMINATION)
            pattern, places = pairs.in_pattern
            return pattern.resistances(self.weights)[places]
        R = np.empty(len(pairs.ends))
        if route is Route.TREE_PATHS:
            pattern = plain_pattern(self.topology)
            factor = pattern.starts, pattern.rows, *pattern.factor(self.weights)
            host_code().pair_energies(*factor, pattern.place[pairs.ends].ravel(), R)
            return R
        for part, x in self._unit_potentials(pairs.ends):
            R[part] = np.diagonal(potential_differences(x, pairs.ends[part]))
        return R

    def resistances_pullback(self, pairs: Pairs, route: Route, cotangent: HostArray) -> HostArray:
        links = self.topology.links
        if route is Route.ELIMINATION and pairs.in_pattern is not None:
            pattern, places = pairs.in_pattern
            length = max(len(links), places.max(initial=0) + 1)
            return pattern.pullback(self.weights, np.bincount(places, cotangent, length))
        gradient = np.zeros(len(links))
        for part, x in self._unit_potentials(pairs.ends):
            gradient -= potential_differences(x, links) ** 2 @ cotangent[part]
        return gradient

    def _grounded(self) -> tuple[HostArray, HostArray]:
        """Each node's root (the last of its component), and the nodes that are not roots."""
        topology = self.topology
        pattern = require_factor(plain_pattern(topology), "diag(L+)", "use resistance_embedding")
        roots = pattern.order[np.diff(pattern.starts) == 0]
        root = roots[np.argsort(topology.components[roots])][topology.components]
        others = np.flatnonzero(root != np.arange(topology.size))
        return root, others

    def _to_roots(self, root: HostArray, others: HostArray) -> Pairs:
        """A root is eliminated last, so these pairs add only one entry to each column."""
        return Pairs(self.topology, np.stack([others, root[others]], axis=1), add_fill=False)

    def _column_of_root(self, root: HostArray) -> HostArray:
        return self.solve((root == np.arange(len(root)))[:, None] * 1.0, len(root))

    def diagonal(self) -> HostArray:
        """From R(v, root) = L+(v, v) + L+(root, root) - 2 L+(v, root)."""
        root, others = self._grounded()
        column = self._column_of_root(root)[:, 0]
        diagonal = 2 * column - column[root]
        pairs = self._to_roots(root, others)
        diagonal[others] += self.resistances(pairs, pairs.route())
        return diagonal

    def diagonal_pullback(self, cotangent: HostArray) -> HostArray:
        (root, others), links = self._grounded(), self.topology.links
        source = 2 * cotangent - np.bincount(root, cotangent, len(root))
        column, adjoint = self._column_of_root(root), self.solve(source[:, None])
        pairs = self._to_roots(root, others)
        through_column = (
            potential_differences(column, links) * potential_differences(adjoint, links)
        )[:, 0]
        return self.resistances_pullback(pairs, pairs.route(), cotangent[others]) - through_column

    def fiedler(self) -> tuple[float, HostArray]:
        """lambda_2 and its eigenvector, from the largest eigenvalue of L^+."""
        from scipy.sparse.linalg import LinearOperator, eigsh

        size = self.topology.size
        if len(self.topology.component_sizes) > 1 or size < 2:
            return 0.0, np.zeros(size)
        if size <= _MOST_DENSE_NODES:
            values, vectors = np.linalg.eigh(self.solve(np.eye(size)))
        else:
            inverse = LinearOperator(
                (size, size), lambda x: self.solve(x.reshape(-1, 1), _LANCZOS_SOLVES), dtype=float
            )
            start = np.random.default_rng(0).standard_normal(size)
            values, vectors = eigsh(inverse, 1, v0=start, tol=_TOLERANCE)
        return float(1 / values[-1]), vectors[:, -1]
