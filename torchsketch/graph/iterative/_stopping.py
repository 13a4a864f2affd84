"""How many probes keep a value within 1 +- eps, with probability 99%.

A mean of k squares is at worst its expectation times chi-squared over k. A tenth of eps and what
the two risks here leave of 1% are kept for the solver.
"""

from __future__ import annotations

import math

import numpy as np

from torchsketch._core import HostArray

_SHARE_OF_EPS = 0.9
# That the most probes are too few, and that any of the earlier looks misleads.
_RISK_AT_LAST, _RISK_OF_LOOKS = 0.005, 0.002
#: A kernel draws the signs of this many probes together.
WORD = 32


def probes_for(eps: float) -> int:
    """Return the fewest probes that are enough, even for a value that has no exact part."""
    from scipy.special import chdtr, chdtrc

    count, error = math.ceil(12 / eps**2), _SHARE_OF_EPS * eps
    while chdtr(count, count * (1 - error)) + chdtrc(count, count * (1 + error)) > _RISK_AT_LAST:
        count += 1 + count // 100
    return count


def looks_before(count: int) -> list[int]:
    """Return the numbers of probes after which to ask whether they are enough."""
    looks, words = [], 1
    while words * WORD < count:
        looks.append(words * WORD)
        words += 1 + words // 3
    return looks


def in_doubt(
    exact: HostArray, sketched: HostArray, probes: int, looks: int, eps: float
) -> HostArray:
    """Return which values may be off by eps, by the confidence intervals of their sketches."""
    from scipy.special import chdtri

    tail = _RISK_OF_LOOKS / looks / 2
    ends = (sketched * probes / chdtri(probes, x) for x in (tail, 1 - tail))
    low, high = (np.abs(sketched - x) <= _SHARE_OF_EPS * eps * (exact + x) for x in ends)
    return ~(low & high)
