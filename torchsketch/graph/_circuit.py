"""Quantities of one weighting on the host, each with its adjoint rule."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import ConvergenceError, HostArray
from torchsketch.graph._pairs import Pairs
from torchsketch.graph._route import (
    AFTER_ELIMINATION,
    Problem,
    ResistanceMethod,
    Route,
    choose_route,
    elimination_pays,
    problem_of,
    seconds_of,
    warn_if_long,
)
from torchsketch.graph.exact import host_code, plain_pattern, require_factor
from torchsketch.graph.iterative import Factor, Probes, Solver, approximate_factor, host_solver
from torchsketch.graph.structure import (
    Progress,
    Topology,
    Weighting,
    potential_differences,
    sums_by,
    unit_currents,
)

TOLERANCE = 1e-10
#: Tight solves take this many right-hand sides at a time.
AT_ONCE = 32
_BY_SKETCH = "eps= allows a sketch, which costs far less"


class Accuracy(NamedTuple):
    """What a caller allows."""

    method: ResistanceMethod = "exact"
    sketch: Probes | None = None

    def of_diagonal(self, topology: Topology) -> Problem:
        """Return the problem of the diagonal of L^+, which costs as much as n pairs if exact."""
        problem = problem_of(topology, topology.single.size)
        return problem._replace(method="auto", probes=self.sketch.count) if self.sketch else problem

    def problem(self, pairs: Pairs) -> Problem:
        return pairs.problem(self.method, self.sketch.count if self.sketch else 0)


class Circuit(Weighting):
    """Solves with one weighting, which may be a batch on a tiled graph. It keeps its factors."""

    def __init__(
        self,
        topology: Topology,
        weights: HostArray,
        progress: Progress | None = None,
        repeats: int = 0,
    ) -> None:
        super().__init__(topology, weights, progress)
        #: The weightings in the call, if this one is to warn of their time.
        self.repeats = repeats
        self._solvers: dict[bool, Solver] = {}
        self._lock = threading.Lock()

    def expect(self, seconds: float, remedy: str) -> None:
        """Warn, once, if what is about to start is long."""
        if warn_if_long(seconds * self.repeats, remedy):
            self.repeats = 0

    def expect_sketch(self, sketch: Probes, pairs: int = 0) -> None:
        problem = problem_of(self.topology, pairs)._replace(probes=sketch.count // sketch.parts)
        remedy = "twice the eps, or a quarter of the probes, takes a quarter of that"
        self.expect(
            seconds_of(Route.SKETCH, problem), remedy + ", and it may stop early" * bool(sketch.eps)
        )

    def without_shorts(self, pairs: HostArray) -> tuple[Circuit, HostArray]:
        """Return an equivalent circuit of finite weights, and these pairs in it."""
        return self, pairs

    def solver(self, direct: bool) -> Solver:
        """Return the solver with an exact factor if `direct`, and else with an approximate one."""
        import scipy.sparse

        topology = self.topology
        if direct not in self._solvers:
            if direct:
                pattern = plain_pattern(topology)
                multipliers, inverses = pattern.factor(self.weights)
                upper = scipy.sparse.csr_array(
                    (multipliers, pattern.rows, pattern.starts), (topology.size,) * 2
                )
                factor = Factor(pattern.place, upper, inverses)
            else:
                factor = approximate_factor(topology, self.weights)
            self._solvers[direct] = host_solver(topology, self.weights, factor)
        return self._solvers[direct]

    def solves_directly(self, solves: float) -> bool:
        return True in self._solvers or elimination_pays(problem_of(self.topology), solves)

    def _solve_by(self, direct: bool, currents: HostArray) -> HostArray:
        if not (direct and True in self._solvers):
            problem = problem_of(self.topology, 0 if direct else currents.shape[1])
            route = Route.TREE_PATHS if direct else Route.CONJUGATE_GRADIENTS
            self.expect(seconds_of(route, problem), "resistance_embedding approximates L+ sooner")
        with self._lock:  # a solver has one workspace
            return self.solver(direct).solve(currents, 0 if direct else TOLERANCE)

    def _by_copies(self, x: HostArray) -> HostArray:
        return x.reshape(self.topology.copies, len(x) // self.topology.copies, *x.shape[1:])

    def solve(self, currents: HostArray, solves: float = 0) -> HostArray:
        """Return L^+ currents (n, k), where `solves` right-hand sides are expected in all."""
        if not currents.size:
            return currents
        finite: Any = np.isfinite(self._by_copies(currents)).all(axis=1)
        if len(finite) > 1:
            finite = finite.repeat(self.topology.single.size, axis=0)
        balanced = self.topology.centred(np.where(finite, currents, 0))
        try:
            x = self._solve_by(self.solves_directly(max(solves, currents.shape[1])), balanced)
        except ConvergenceError:
            if plain_pattern(self.topology).work == np.inf:
                raise
            x = self._solve_by(True, balanced)
        return np.where(finite, self.topology.centred(x), np.nan)

    def _unit_potentials(self, pairs: HostArray) -> Iterator[tuple[slice, HostArray]]:
        """Yield the potentials of unit currents between pairs (copies, k, 2), a few at a time."""
        count = pairs.shape[1]
        for first in range(0, count, AT_ONCE):
            some = slice(first, first + AT_ONCE)
            yield some, self.solve(unit_currents(self.topology.size, pairs[:, some]), count)
            self.progress(min(some.stop / count, 1))

    def _route(self, pairs: Pairs, accuracy: Accuracy) -> Route:
        """Return the route for these pairs, after any warning of its time."""
        problem = accuracy.problem(pairs)
        route = choose_route(problem)
        if route is Route.SKETCH and accuracy.sketch:
            self.expect_sketch(accuracy.sketch, problem.pairs)
            return route
        if accuracy.method == "elimination":
            require_factor(plain_pattern(self.topology), "this elimination", _BY_SKETCH)
        if route is Route.ELIMINATION and pairs.in_pattern is None:
            route = AFTER_ELIMINATION
        self.expect(seconds_of(route, problem), _BY_SKETCH)
        return route

    def resistances(self, pairs: Pairs, accuracy: Accuracy) -> HostArray:
        route = self._route(pairs, accuracy)
        if route is Route.SKETCH and accuracy.sketch:
            return accuracy.sketch.resistances(self, pairs.ends)
        if route is Route.ELIMINATION and pairs.in_pattern:
            pattern, places = pairs.in_pattern
            return pattern.resistances(self.weights, progress=self.progress)[places]
        R = np.empty(len(pairs.ends))
        if route is Route.TREE_PATHS:
            pattern = plain_pattern(self.topology)
            factor = pattern.factor(self.weights, progress=self.progress)
            ends = pattern.place[pairs.ends].ravel()
            host_code().pair_energies(pattern.starts, pattern.rows, *factor, ends, R)
            return R
        by_copies = self._by_copies(pairs.ends)
        for some, x in self._unit_potentials(by_copies):
            first, second, columns = *np.moveaxis(by_copies[:, some], 2, 0), np.arange(x.shape[1])
            self._by_copies(R)[:, some] = x[first, columns] - x[second, columns]
        return R

    def resistances_pullback(
        self, pairs: Pairs, accuracy: Accuracy, cotangent: HostArray
    ) -> HostArray:
        links, route = self.topology.links, self._route(pairs, accuracy)
        if route is Route.SKETCH and accuracy.sketch:
            return accuracy.sketch.pullback(self, pairs.ends, cotangent)
        if route is Route.ELIMINATION and pairs.in_pattern:
            pattern, places = pairs.in_pattern
            length = max(len(links), places.max(initial=0) + 1)
            return pattern.pullback(self.weights, np.bincount(places, cotangent, length))
        if route is Route.TREE_PATHS:
            self.solver(True)
        gradient = np.zeros(len(links))
        for some, x in self._unit_potentials(self._by_copies(pairs.ends)):
            squares = self._by_copies(potential_differences(x, links) ** 2)
            gradient -= (squares @ self._by_copies(cotangent)[:, some, None]).ravel()
        return gradient

    def embedding(self, sketch: Probes) -> HostArray:
        self.expect_sketch(sketch)
        return sketch.embedding(self)

    def _sketch_of_diagonal(self, accuracy: Accuracy) -> Probes | None:
        """Return the probes for the diagonal of L^+, if a sketch is allowed and is cheaper."""
        is_cheaper = (
            accuracy.sketch and choose_route(accuracy.of_diagonal(self.topology)) is Route.SKETCH
        )
        return accuracy.sketch if is_cheaper else None

    def _to_roots(self) -> tuple[HostArray, HostArray, Pairs]:
        """Return each node's root (the last of its component), the other nodes, and their pairs."""
        topology = self.topology
        remedy = "pass eps=, or use resistance_embedding"
        pattern = require_factor(plain_pattern(topology), "diag(L+)", remedy)
        roots = pattern.order[np.diff(pattern.starts) == 0]
        root = roots[np.argsort(topology.components[roots])][topology.components]
        others = np.flatnonzero(root != np.arange(topology.size))
        return root, others, Pairs(topology, np.stack([others, root[others]], axis=1))

    def _column_of_root(self, root: HostArray) -> HostArray:
        return self.solve((root == np.arange(len(root)))[:, None] * 1.0, self.topology.single.size)

    def diagonal(self, accuracy: Accuracy, groups: HostArray | None = None) -> HostArray:
        """Return the diagonal of L^+, or its sum over each group of nodes.

        Exactly, it follows from R(v, root) = L+(v, v) + L+(root, root) - 2 L+(v, root).
        """
        if sketch := self._sketch_of_diagonal(accuracy):
            self.expect_sketch(sketch)
            return sketch.diagonal(self, groups)
        (root, others, pairs), diagonal = self._to_roots(), np.zeros(self.topology.size)
        diagonal[others] = self.resistances(pairs, Accuracy())
        column = self._column_of_root(root)[:, 0]
        diagonal += 2 * column - column[root]
        return diagonal if groups is None else sums_by(groups, diagonal)

    def diagonal_pullback(self, accuracy: Accuracy, cotangent: HostArray) -> HostArray:
        if sketch := self._sketch_of_diagonal(accuracy):
            return sketch.diagonal_pullback(self, cotangent)
        (root, others, pairs), links = self._to_roots(), self.topology.links
        source = 2 * cotangent - np.bincount(root, cotangent, len(root))
        column, adjoint = self._column_of_root(root), self.solve(source[:, None])
        through_column = (
            potential_differences(column, links) * potential_differences(adjoint, links)
        )[:, 0]
        return self.resistances_pullback(pairs, Accuracy(), cotangent[others]) - through_column
