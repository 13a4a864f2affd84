"""What to make of edges that are listed with a direction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph.structure._topology import pair_keys


class GraphWarning(UserWarning):
    """Input may have been misread, or a call will take long. The message says what to do.

    Examples
    --------
    >>> from torchsketch.graph import Graph, GraphWarning
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", GraphWarning)
    ...     g = Graph.from_adjacency([[0.0, 1.0], [3.0, 0.0]])  # It is not symmetric.
    >>> caught[0].category.__name__, g.weights
    ('GraphWarning', array([2.]))
    """


#: Two directions count as equal if they differ by at most this share of their sum.
EQUAL_DIRECTIONS = 1e-6


def direction_shares(size: int, arcs: HostArray) -> tuple[HostArray, HostArray]:
    """Return each arc's pair number, and its share: 1/2 if the pair is listed both ways."""
    _, pair = np.unique(pair_keys(size, arcs), return_inverse=True)
    forward, backward = (
        np.bincount(pair, x) > 0 for x in (arcs[:, 0] < arcs[:, 1], arcs[:, 0] > arcs[:, 1])
    )
    return pair, np.where(forward & backward, 0.5, 1.0)[pair]


class Directions(NamedTuple):
    """How many pairs are listed both ways, how many of those unequally, and how many one way."""

    both: int
    unequal: int
    single: int

    @classmethod
    def of(
        cls, arcs: HostArray, weights: HostArray, pair: HostArray, shares: HostArray
    ) -> Directions:
        sign, weights = np.sign(arcs[:, 1] - arcs[:, 0]), np.minimum(weights, 1e300, dtype=float)
        both, net = np.bincount(pair, shares < 1) > 0, np.bincount(pair, sign * weights)
        unequal = both & (np.abs(net) > EQUAL_DIRECTIONS * np.bincount(pair, np.abs(weights)))
        single = ~both & (np.bincount(pair, sign != 0) > 0)
        return cls(int(both.sum()), int(unequal.sum()), int(single.sum()))

    def asymmetry(self, what: str) -> str | None:
        if not (self.unequal or (self.single and self.both)):
            return None
        return (
            f"{what} is not symmetric: {self.unequal} pairs with different weights each way "
            f"got the mean, and {self.single} listed in one direction kept their weight"
        )
