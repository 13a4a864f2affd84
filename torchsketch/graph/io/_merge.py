"""From the arcs of a file to a graph with one edge for each pair of nodes."""

from __future__ import annotations

import numpy as np

from torchsketch._core import HostArray
from torchsketch.backends.native import host_extension, thread_count
from torchsketch.graph.io._listing import Listing
from torchsketch.graph.io._messages import LineError, listed
from torchsketch.graph.structure import asymmetry, direction_shares, pair_keys


def conductances(listing: Listing, resistances: bool) -> HostArray:
    labels, arcs, weights, _, line_of = listing
    if weights is None:
        return np.ones(len(arcs))
    with np.errstate(divide="ignore", over="ignore"):
        found = 1 / np.abs(weights) if resistances else weights
    if len(
        wrong := np.flatnonzero(
            ~((weights >= 0) & (weights < np.inf) & ((found < np.inf) | (weights == 0)))
        )
    ):
        arc = int(wrong[0])
        edge = listed([labels[x] for x in arcs[arc]])
        fault = "negative" if weights[arc] < 0 else "out of range"
        cause = f"the weight {weights[arc]:g} of edge ({edge}) is {fault}"
        raise LineError(line_of(arc), cause) if line_of else ValueError(cause)
    return found


def _first_mentions(size: int, arcs: HostArray) -> HostArray:
    """For each arc, the first one between the same two nodes."""
    if (native := host_extension()) and len(arcs) < 2**31:
        firsts = np.empty(len(arcs), np.int32)
        native.first_mentions(np.ascontiguousarray(arcs, np.int64).ravel(), firsts, thread_count())
        return firsts
    _, places, pair = np.unique(pair_keys(size, arcs), return_index=True, return_inverse=True)
    return places[pair]


def merged(
    size: int, arcs: HostArray, weights: HostArray, doubts: list[str]
) -> tuple[HostArray, HostArray, int]:
    """The edges in the order of first mention, their weights, and how many self-loops were dropped.

    Repeats in one direction add, and two directions count half each. It may overwrite `weights`.
    """
    firsts, is_kept = _first_mentions(size, arcs), arcs[:, 0] != arcs[:, 1]
    loops = len(arcs) - int(np.count_nonzero(is_kept))
    is_repeat = (firsts != np.arange(len(arcs), dtype=firsts.dtype)) & is_kept
    if is_repeat.any():
        is_repeated = np.zeros(len(arcs), bool)
        is_repeated[firsts[is_repeat]] = True
        involved, repeated = np.flatnonzero(is_repeat | is_repeated), np.flatnonzero(is_repeated)
        number = np.empty(len(arcs), firsts.dtype)
        number[repeated] = np.arange(len(repeated))
        pair, own, given = (
            number.take(firsts.take(involved)),
            arcs.take(involved, axis=0),
            weights.take(involved),
        )
        shares = direction_shares(own, pair)
        if found := asymmetry(own, given, pair, shares, len(arcs) - loops - len(involved)):
            doubts.append(f"it {found}")
        weights[repeated] = np.bincount(pair, given * shares)
        if np.isinf(weights[repeated][np.bincount(pair, np.isinf(given)) == 0]).any():
            raise ValueError("the weights of a repeated edge add up to more than a float holds")
        is_kept &= ~is_repeat
    if is_kept.all():
        return arcs, weights, loops
    return arcs.compress(is_kept, axis=0), weights.compress(is_kept), loops
