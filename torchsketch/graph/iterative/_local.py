"""The part of L^+ that one step of Jacobi's iteration gives exactly.

With L = D - W and P = D^-1 W, any b that sums to zero on each component has

    b'L^+ b = b'Kb + (P'b)' L^+ (P'b),    where K = D^-1 + D^-1 W D^-1.

Neither term is negative. If E[z z'] = L^+, the second is the mean of (b'Pz)^2.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph.structure import adjacency


class LocalStep:
    def __init__(self, size: int, links: HostArray, weights: HostArray) -> None:
        self._size, self._links, self._weights = size, links, weights
        degrees = self._at_nodes(weights, weights)
        #: The diagonal of K, which is that of D^-1.
        self.inverses = np.divide(1, degrees, out=np.zeros(size), where=degrees > 0)

    def _at_nodes(self, of_first: HostArray, of_second: HostArray) -> HostArray:
        first, second = self._links.T
        return np.bincount(first, of_first, self._size) + np.bincount(second, of_second, self._size)

    @cached_property
    def _W(self) -> Any:
        return adjacency(self._size, self._links, self._weights)

    def on_links(self) -> HostArray:
        """Return the entries of K at the links. It has no others off its diagonal."""
        first, second = self._links.T
        return self.inverses[first] * self._weights * self.inverses[second]

    def times(self, x: HostArray) -> HostArray:
        """Return K x, for a vector."""
        return self.inverses * (x + self._W @ (self.inverses * x))

    def averaged(self, Z: HostArray) -> HostArray:
        """Return P Z."""
        return self.inverses[:, None] * (self._W @ Z)

    def spread(self, Z: HostArray) -> HostArray:
        """Return P'Z."""
        return self._W @ (self.inverses[:, None] * Z)

    def gradient_of_k(self, diagonal: HostArray, on_links: HostArray) -> HostArray:
        """Return the gradient of trace(G K) in the weights, for these entries of G = G'."""
        (first, second), inverses = self._links.T, self.inverses
        terms = 2 * on_links * self.on_links()
        by_degree = inverses * (inverses * diagonal + self._at_nodes(terms, terms))
        by_weight = 2 * on_links * inverses[first] * inverses[second]
        return by_weight - by_degree[first] - by_degree[second]

    def gradient_of_p(self, H: HostArray, Z: HostArray, averaged: HostArray) -> HostArray:
        """Return the gradient of trace(H'P Z) in the weights, where `averaged` is P Z."""
        pull, gradient = self.inverses[:, None] * H, np.zeros(len(self._links))
        for own, other in (self._links.T, self._links.T[::-1]):
            gradient += np.einsum("ek,ek->e", pull[own], Z[other] - averaged[own])
        return gradient
