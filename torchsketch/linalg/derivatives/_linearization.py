"""What every derivative rule is written in.

For a tall T and weights W, let H = T'WT. Then S = (H + ridge)^+ under the cutoff, and Pi projects
on the directions that were dropped. At constant rank,

    dS = -S dH S + S^2 dH Pi + Pi dH S^2,    dPi = -(S dH Pi + Pi dH S).

No rule forms S, or multiplies by T' and then by S: either would square the condition number. They
ask for `Solves`, in which the factors of a QR are applied one after the other. The derivatives of
those are again `Solves`, so every order follows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from torchsketch._core import (
    NOISE_EPS,
    Array,
    Filter,
    Mask,
    backend_of,
    balance,
    entry_eps,
    matmul,
    namespace,
    norm,
    roots_of,
    times_weights,
    weigh_rows,
    zeros_like,
)
from torchsketch.linalg.derivatives._truncation import Truncation, find_truncation
from torchsketch.linalg.solvers import probes_for


class Solves(NamedTuple):
    """For a long side L (rows, k) and a short side s (columns, k)."""

    #: S T'W L, the least-squares solution.
    x: Array
    #: L - T x.
    r: Array
    #: S s.
    z: Array
    #: T z, the solution of least norm of T'W p = s.
    p: Array
    rank: Array


#: Takes T, L, the weights, s and the options.
Solver: TypeAlias = Callable[[Array, Array, Array | None, Array, Filter], Solves]


class Linearization:
    """A tall T with its weights and options, at a scale that keeps S in range."""

    def __init__(
        self,
        solver: Solver,
        T: Array,
        weights: Array | None,
        options: Filter,
        rank: Array,
        *,
        is_scaled: bool = False,
    ) -> None:
        backend = backend_of(T)
        self._solver, self.T, self.weights, self.options = solver, T, weights, options
        if not is_scaled:
            self._scale = balance(weigh_rows(T, roots_of(weights)), options.ridge)
            self.T, self.options = self.scaled(T), options.scaled(self._scale)
        self._deficient: Mask = rank < T.shape[-1]
        self.maybe_deficient = not backend.is_readable(rank) or bool(
            backend.xp.any(self._deficient)
        )
        if options.ridge is not None:
            self._deficient = self._deficient & (options.ridge == 0)

    def scaled(self, x: Any) -> Any:
        """Return matrices multiplied by the factor by which T was scaled."""
        return None if x is None else x * self._scale[..., None, None]

    def unscaled(self, x: Array) -> Array:
        return x / self._scale[..., None, None]

    def scaled_as_ridge(self, x: Any) -> Any:
        return None if x is None else x * self._scale * self._scale

    def weigh(self, x: Array) -> Array:
        return times_weights(x, self.weights)

    def solve(self, L: Any = None, s: Any = None) -> Solves:
        """Return the solves for a long and a short side, where None stands for zero."""
        backend, (*batch, m, n) = backend_of(self.T), self.T.shape
        nrhs, zero = (s if L is None else L).shape[-1], backend.full((), 0, self.T)
        L, s = (
            backend.broadcast_to(zero if side is None else side, (*batch, rows, nrhs))
            for side, rows in ((L, m), (s, n))
        )
        return self._solver(self.T, L, self.weights, s, self.options)

    def dropped_and_image(self, s: Array, other: Array | None = None) -> tuple[Array, Array]:
        """Return Pi s = s - S T'W T s (zero at full rank or under a ridge), and T S other."""
        if not self.maybe_deficient:
            return zeros_like(s), zeros_like(matmul(self.T, s))
        solves = self.solve(matmul(self.T, s), other)
        return namespace(s).where(
            self._deficient[..., None, None], s - solves.x, zeros_like(solves.x)
        ), solves.p

    def dropped(self, s: Array) -> Array:
        return self.dropped_and_image(s)[0]

    def _drops_only_noise(self) -> bool:
        """Return whether that is certain without an SVD."""
        backend, size = backend_of(self.T), self.T.shape[-1]
        if not self.maybe_deficient or self.options.has_cutoff():
            return not self.maybe_deficient
        if size <= NOISE_EPS:  # The default cutoff is then within the noise.
            return True
        if not backend.is_readable(self.T):
            return False
        T, probes = weigh_rows(self.T, roots_of(self.weights)), probes_for(self.T[..., :size, :])
        left_over = norm(matmul(T, self.dropped(probes))) / math.sqrt(probes.shape[-1])
        noise = NOISE_EPS / 4 * entry_eps(T, self.options.single) * norm(T)
        return not bool(backend.xp.any(left_over > noise))

    def truncation(self) -> Truncation | None:
        """Return what a cutoff has dropped, or None if the rule for constant rank holds."""
        return (
            None
            if self._drops_only_noise()
            else find_truncation(self.T, self.weights, self.options)
        )
