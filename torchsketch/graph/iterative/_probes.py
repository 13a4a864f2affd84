"""Forms of L^+ as means of squared random potentials (Spielman and Srivastava, 2011)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from torchsketch._core import Array, HostArray, Stream
from torchsketch.graph.iterative._forms import (
    DiagonalForms,
    Forms,
    PairForms,
    Round,
    forms_of_pairs,
)
from torchsketch.graph.iterative._placement import sketch_solver
from torchsketch.graph.iterative._solver import Solver
from torchsketch.graph.iterative._stopping import WORD, in_doubt, looks_before
from torchsketch.graph.structure import Weighting, potential_differences, unit_currents

# About this many node and link visits pass between reports of progress.
_WORK_PER_ROUND = 2e7


def _normalized(circuit: Weighting) -> tuple[Weighting, float]:
    """Return the weighting with its largest weight 1, and what that weight was."""
    scale = float(np.max(circuit.weights, initial=0)) or 1.0
    return Weighting(circuit.topology, circuit.weights / scale, circuit.progress), scale


@dataclass(frozen=True)
class Probes:
    count: int
    seed: Stream
    #: An array on the device to solve on.
    like: Array
    #: Only part `part` of `parts` is solved, and the results of all parts add up to the whole.
    part: int = 0
    parts: int = 1
    #: Whether only what is not local is sketched. Layers and programs stored by 0.1 sketch it all.
    is_local: bool = False
    #: If not zero, fewer than `count` probes are taken where they are shown to reach this error.
    eps: float = 0
    #: Adds an array up over the parts, which must agree on when to stop.
    pooled: Callable[[HostArray], HostArray] | None = None

    @property
    def tolerance(self) -> float:
        """Return the solver's tolerance.

        It does not average out, so it is far under sqrt(2 / count).
        """
        return min(0.02, 0.12 / math.sqrt(self.count))

    def _solver(self, circuit: Weighting) -> Solver:
        return sketch_solver(circuit.topology, circuit.weights, self.like)

    def _rounds(
        self, circuit: Weighting, solver: Solver, probes: range, longest: int = 4096
    ) -> Iterator[Round]:
        """Yield this part's share of the probes, in rounds."""
        many = _WORK_PER_ROUND / (circuit.topology.size + len(circuit.weights) + 1)
        stride = solver.stride
        step = stride * max(int(min(many, longest) // stride), 1)
        words = -(-len(probes) // WORD)
        own = probes[
            words * self.part // self.parts * WORD : words * (self.part + 1) // self.parts * WORD
        ]
        for first in range(0, len(own), step):
            yield Round(solver, own[first : first + step], self.seed, self.tolerance)
            done = probes.start + len(probes) * min((first + step) / len(own), 1)
            circuit.progress(done / self.count)

    def embedding(self, circuit: Weighting) -> HostArray:
        Z, (circuit, scale) = np.empty((circuit.topology.size, self.count)), _normalized(circuit)
        for some in self._rounds(circuit, self._solver(circuit), range(self.count)):
            Z[:, some.probes.start : some.probes.stop] = circuit.topology.centred(some.embedded())
        Z /= math.sqrt(scale * self.count)
        return Z

    def _estimate(
        self, forms: Forms, longest: int = 4096, *, may_leave_some: bool = False
    ) -> tuple[HostArray, HostArray]:
        """Return this part's share of the values, and which of them are left in doubt.

        A solve for each of those then costs less than the probes so far, and than those to come.
        """
        circuit, exact = forms.circuit, forms.exact_parts()
        sketched, doubtful = np.zeros_like(exact), np.zeros(len(exact), bool)
        if len(circuit.weights):
            solver, looks = self._solver(circuit), looks_before(self.count) if self.eps else []
            squares = np.zeros(forms.count)
            for begin, end in zip([0, *looks], [*looks, self.count], strict=True):
                for some in self._rounds(circuit, solver, range(begin, end), longest):
                    squares += forms.squares(some)
                sketched = forms.finished(squares / end)
                if end < self.count:
                    whole = self.pooled(sketched) if self.pooled else sketched
                    open_values = in_doubt(exact, whole, end, len(looks), self.eps)
                    if open_values.sum() <= may_leave_some * min(end, self.count - end) // 2:
                        doubtful = open_values
                        break
        return sketched + exact if self.part == 0 else sketched, doubtful

    def resistances(self, circuit: Weighting, pairs: HostArray) -> HostArray:
        circuit, scale = _normalized(circuit)
        forms = (
            forms_of_pairs(circuit, pairs) if self.is_local else PairForms(circuit, pairs, False)
        )
        R, doubtful = self._estimate(forms, may_leave_some=True)
        R[doubtful], own = 0, np.flatnonzero(doubtful)[self.part :: self.parts]
        if len(own):
            solver = self._solver(circuit)
            for some in np.split(own, range(WORD, len(own), WORD)):
                x = solver.solve(unit_currents(circuit.topology.size, pairs[some]), self.tolerance)
                R[some] = np.diagonal(potential_differences(x, pairs[some]))
        circuit.progress(1)
        return R / scale

    def diagonal(self, circuit: Weighting, groups: HostArray | None) -> HostArray:
        """Return the diagonal of L^+, or its sum over each group of nodes."""
        circuit, scale = _normalized(circuit)
        return self._estimate(DiagonalForms(circuit, groups), WORD)[0] / scale

    def _gradient(self, forms: Forms, cotangent: HostArray) -> HostArray:
        """Return an unbiased estimate of the gradient of trace(G K) + trace(G P L^+ P').

        P contributes 2 (GPz)' dP z, and L^+ contributes -(L^+ P'GPz)' dL z.
        """
        circuit, links, step = forms.circuit, forms.topology.links, forms.step
        peak = np.max(np.abs(cotangent), initial=0) or 1.0
        if not np.isfinite(peak):
            return np.full(len(links), np.nan)
        times_g, gradient = forms.product(cotangent / peak), np.zeros(len(links))
        for some in self._rounds(circuit, self._solver(circuit), range(self.count), WORD):
            Z = some.embedded()
            averaged = step.averaged(Z)
            H = times_g(averaged)
            Y = some.solver.solve(step.spread(H), self.tolerance)
            gradient += 2 * step.gradient_of_p(H, Z, averaged)
            gradient -= np.einsum("ek,ek->e", *(potential_differences(x, links) for x in (Z, Y)))
        gradient /= self.count
        if self.part == 0:
            gradient += step.gradient_of_k(*forms.entries(cotangent / peak))
        return gradient * peak

    def pullback(self, circuit: Weighting, pairs: HostArray, cotangent: HostArray) -> HostArray:
        circuit, scale = _normalized(circuit)
        return self._gradient(PairForms(circuit, pairs), cotangent) / scale / scale

    def diagonal_pullback(self, circuit: Weighting, cotangent: HostArray) -> HostArray:
        circuit, scale = _normalized(circuit)
        return self._gradient(DiagonalForms(circuit), cotangent) / scale / scale
