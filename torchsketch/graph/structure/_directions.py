"""What to make of edges that are listed with a direction."""

from __future__ import annotations

import numpy as np

from torchsketch._core import HostArray


class GraphWarning(UserWarning):
    """Input may have been misread, or a call will take long. The message says what to do."""


def direction_shares(arcs: HostArray, pair: HostArray) -> HostArray:
    """For each arc: 1/2 if its pair is listed both ways, else 1. `pair` numbers the pairs."""
    forward, backward = np.zeros((2, pair.max(initial=-1) + 1), bool)
    forward[pair[arcs[:, 0] < arcs[:, 1]]] = backward[pair[arcs[:, 0] > arcs[:, 1]]] = True
    return np.where(forward & backward, 0.5, 1.0).take(pair)


def asymmetry(
    arcs: HostArray, weights: HostArray, pair: HostArray, shares: HostArray, lone: int = 0
) -> str | None:
    """What to say of the input, if anything. `lone` counts further arcs that share no pair."""
    sign, weights = np.sign(arcs[:, 1] - arcs[:, 0]), np.minimum(weights, 1e300, dtype=float)
    net = np.bincount(pair, sign * weights)
    both, proper = np.zeros((2, len(net)), bool)
    both[pair[shares < 1]] = proper[pair[sign != 0]] = True
    unequal = np.count_nonzero(both & (np.abs(net) > 1e-6 * np.bincount(pair, np.abs(weights))))
    single = lone + np.count_nonzero(proper & ~both)
    if not (unequal or (single and both.any())):
        return None
    return (
        f"is not symmetric: {unequal} pairs with different weights each way "
        f"got the mean, and {single} listed in one direction kept their weight"
    )
