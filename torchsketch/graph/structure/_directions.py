"""What to make of edges that are listed with a direction."""

from __future__ import annotations

import numpy as np

from torchsketch._core import HostArray, warn_caller
from torchsketch.graph.structure._topology import pair_keys


class GraphWarning(UserWarning):
    """Input may have been misread, or a call will take long. The message says what to do."""


def direction_shares(size: int, arcs: HostArray) -> tuple[HostArray, HostArray]:
    """For each arc: its pair's number, and 1/2 if that pair is listed both ways, else 1."""
    _, pair = np.unique(pair_keys(size, arcs), return_inverse=True)
    forward, backward = (
        np.bincount(pair, x) > 0 for x in (arcs[:, 0] < arcs[:, 1], arcs[:, 0] > arcs[:, 1])
    )
    return pair, np.where(forward & backward, 0.5, 1.0)[pair]


def warn_if_asymmetric(
    arcs: HostArray, weights: HostArray, pair: HostArray, shares: HostArray, what: str
) -> None:
    sign, weights = np.sign(arcs[:, 1] - arcs[:, 0]), np.minimum(weights, 1e300, dtype=float)
    both, net = np.bincount(pair, shares < 1) > 0, np.bincount(pair, sign * weights)
    unequal = int(np.sum(both & (np.abs(net) > 1e-6 * np.bincount(pair, np.abs(weights)))))
    single = int(np.sum(~both & (np.bincount(pair, sign != 0) > 0)))
    if unequal or (single and both.any()):
        warn_caller(
            f"{what} is not symmetric: {unequal} pairs with different weights each way "
            f"got the mean, and {single} listed in one direction kept their weight",
            GraphWarning,
        )
