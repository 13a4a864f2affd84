"""Exact quantities of one weighting on the host, each with its adjoint rule."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator

import numpy as np

from torchsketch.backends import Array
from torchsketch.backends._host import require_memory
from torchsketch.graph._elimination import BYTES_PER_ENTRY, Pattern, host_code, plain_pattern
from torchsketch.graph._panels import Factor, Solver, approximate_factor
from torchsketch.graph._topology import Topology, drops

#: Told what share of the work is done.
Progress = Callable[[float], None]

_TOLERANCE = 1e-10
# One iterative solve costs about as much as this many multiply-adds of elimination per link.
_SOLVE_WORK = 60
# Pairs join the pattern as edges of no weight if they are this few, or their components this small.
_FEW = 64


def elimination_pays(topology: Topology, solves: float) -> bool:
    work = plain_pattern(topology).work
    return work <= max(1e8, _SOLVE_WORK * solves * (topology.size + len(topology.links)))


def require_factor(pattern: Pattern, what: str, alternative: str) -> Pattern:
    if pattern.work == np.inf:
        size = BYTES_PER_ENTRY * (int(pattern.starts[-1]) + 1)
        require_memory(size, f"{what}, counting only part of its factor,", alternative)
    return pattern


class Circuit:
    """A topology whose components are those that its link weights really connect."""

    def __init__(
        self, topology: Topology, weights: Array, progress: Progress | None = None
    ) -> None:
        self.topology, self.weights, self.progress = topology, weights, progress or (lambda _: None)
        self._solvers: dict[bool, Solver] = {}
        self._lock = threading.Lock()

    def solve(self, currents: Array, solves: float = 0) -> Array:
        """L^+ currents (n, k), where `solves` right-hand sides are expected in all."""
        import scipy.sparse

        topology = self.topology
        if not currents.size:
            return currents
        direct = True in self._solvers or elimination_pays(topology, max(solves, currents.shape[1]))
        if direct not in self._solvers:
            if direct:
                pattern = plain_pattern(topology)
                shares, inverses = pattern.factor(self.weights)
                upper = scipy.sparse.csr_array(
                    (shares, pattern.rows, pattern.starts), (topology.size,) * 2
                )
                factor = Factor(pattern.place, upper, inverses, np.arange(topology.size + 1))
            else:
                factor = approximate_factor(topology, self.weights, self.weights)
            self._solvers[direct] = Solver(topology, self.weights, factor, np.zeros(1))
        finite = np.isfinite(currents).all(axis=0)
        balanced = topology.centred(np.where(finite, currents, 0))
        with self._lock:  # a solver has one workspace
            x = self._solvers[direct].solve(balanced, 0 if direct else _TOLERANCE)
        return np.where(finite, topology.centred(x), np.nan)

    def _unit_potentials(self, pairs: Array) -> Iterator[tuple[slice, Array]]:
        """The potentials of a unit current between each pair, a few pairs at a time."""
        for first in range(0, len(pairs), 32):
            some = pairs[first : first + 32]
            currents = np.zeros((self.topology.size, len(some)))
            currents[some.T, np.arange(len(some))] = [[1], [-1]]
            yield slice(first, first + 32), self.solve(currents, len(pairs))
            self.progress((first + len(some)) / len(pairs))

    def _pattern_with(self, pairs: Array, local: bool) -> tuple[Pattern, Array] | None:
        """A pattern that holds the pairs, and their places among its resistances, if one pays."""
        topology = self.topology
        if not elimination_pays(topology, len(pairs)):
            return None
        pattern = plain_pattern(topology)
        places = topology.links_of(pairs)
        extra = pairs.compress(places < 0, axis=0)
        if len(extra):
            if not local and len(extra) > _FEW and topology.component_sizes.max() > _FEW:
                return None
            pattern = Pattern(topology, pattern.order, extra)
            places[places < 0] = len(topology.links) + np.arange(len(extra))
        return (pattern, places) if pattern.work < np.inf else None

    def resistances(self, pairs: Array, *, local: bool = False) -> Array:
        """For distinct nodes of one component. `local` pairs are known to add little fill."""
        if found := self._pattern_with(pairs, local):
            return found[0].resistances(self.weights)[found[1]]
        R = np.empty(len(pairs))
        if elimination_pays(self.topology, len(pairs)):
            pattern = plain_pattern(self.topology)
            factor = pattern.starts, pattern.rows, *pattern.factor(self.weights)
            host_code().pair_energies(*factor, pattern.place[pairs].ravel(), R)
            return R
        for part, x in self._unit_potentials(pairs):
            R[part] = np.diagonal(drops(x, pairs[part]))
        return R

    def resistances_pullback(self, pairs: Array, cotangent: Array, *, local: bool = False) -> Array:
        links = self.topology.links
        if found := self._pattern_with(pairs, local):
            pattern, places = found
            return pattern.pullback(
                self.weights,
                np.bincount(places, cotangent, max(len(links), places.max(initial=0) + 1)),
            )
        gradient = np.zeros(len(links))
        for part, x in self._unit_potentials(pairs):
            gradient -= drops(x, links) ** 2 @ cotangent[part]
        return gradient

    def _grounded(self) -> tuple[Array, Array]:
        """Each node's root (the last of its component), and the nodes that are not roots."""
        topology = self.topology
        pattern = require_factor(plain_pattern(topology), "diag(L+)", "use resistance_embedding")
        roots = pattern.order[np.diff(pattern.starts) == 0]
        root = roots[np.argsort(topology.components[roots])][topology.components]
        others = np.flatnonzero(root != np.arange(topology.size))
        return root, others

    def _column_of_root(self, root: Array) -> Array:
        return self.solve((root == np.arange(len(root)))[:, None] * 1.0, len(root))

    def diagonal(self) -> Array:
        """From R(v, root) = L+(v, v) + L+(root, root) - 2 L+(v, root)."""
        root, others = self._grounded()
        column = self._column_of_root(root)[:, 0]
        diagonal = 2 * column - column[root]
        diagonal[others] += self.resistances(np.stack([others, root[others]], axis=1), local=True)
        return diagonal

    def diagonal_pullback(self, cotangent: Array) -> Array:
        (root, others), links = self._grounded(), self.topology.links
        source = 2 * cotangent - np.bincount(root, cotangent, len(root))
        column, adjoint = self._column_of_root(root), self.solve(source[:, None])
        pairs = np.stack([others, root[others]], axis=1)
        through_column = (drops(column, links) * drops(adjoint, links))[:, 0]
        return self.resistances_pullback(pairs, cotangent[others], local=True) - through_column

    def fiedler(self) -> tuple[float, Array]:
        """lambda_2 and its eigenvector, from the largest eigenvalue of L^+."""
        from scipy.sparse.linalg import LinearOperator, eigsh

        size = self.topology.size
        if len(self.topology.component_sizes) > 1 or size < 2:
            return 0.0, np.zeros(size)
        if size <= 100:
            values, vectors = np.linalg.eigh(self.solve(np.eye(size)))
        else:
            inverse = LinearOperator(
                (size, size), lambda x: self.solve(x.reshape(-1, 1), 200), dtype=float
            )
            start = np.random.default_rng(0).standard_normal(size)
            values, vectors = eigsh(inverse, 1, v0=start, tol=_TOLERANCE)
        return float(1 / values[-1]), vectors[:, -1]
