"""From the arcs of a file to a graph with one edge for each pair of nodes."""

from __future__ import annotations

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph.io._listing import Listing
from torchsketch.graph.io._messages import LineError, listed
from torchsketch.graph.structure import EQUAL_DIRECTIONS, Directions, direction_shares
from torchsketch.native import host_extension, thread_count


def conductances(listing: Listing, resistances: bool) -> HostArray:
    labels, arcs, weights, _, line_of = listing
    if weights is None:
        return np.ones(len(arcs))
    with np.errstate(divide="ignore", over="ignore"):
        conductances = 1 / np.abs(weights) if resistances else weights
    if len(
        wrong := np.flatnonzero(
            ~((weights >= 0) & (weights < np.inf) & ((conductances < np.inf) | (weights == 0)))
        )
    ):
        arc = int(wrong[0])
        edge = listed([labels[x] for x in arcs[arc]])
        fault = "negative" if weights[arc] < 0 else "out of range"
        cause = f"the weight {weights[arc]:g} of edge ({edge}) is {fault}"
        raise LineError(line_of(arc), cause) if line_of else ValueError(cause)
    return conductances


def _merge(size: int, arcs: HostArray, weights: HostArray, is_kept: HostArray) -> Directions:
    """Mark the first arc of each pair, and give it the weight of all."""
    if (native := host_extension()) and len(arcs) < 2**31:
        ends = np.ascontiguousarray(arcs, np.int64).ravel()
        return Directions(
            *native.merge_arcs(ends, weights, is_kept, EQUAL_DIRECTIONS, thread_count())
        )
    pair, shares = direction_shares(size, arcs)
    directions, firsts = (
        Directions.of(arcs, weights, pair, shares),
        np.unique(pair, return_index=True)[1],
    )
    weights[firsts], is_kept[firsts] = (
        np.bincount(pair, weights * shares),
        arcs[firsts, 0] != arcs[firsts, 1],
    )
    return directions


def merged(
    size: int, arcs: HostArray, weights: HostArray, doubts: list[str]
) -> tuple[HostArray, HostArray]:
    """Return the edges in the order of first mention, without self-loops, and their weights.

    Repeats in one direction add, and two directions count half each. It may overwrite `weights`.
    """
    weights, is_kept = np.ascontiguousarray(weights), np.zeros(len(arcs), bool)
    was_finite = weights.max(initial=0) < np.inf
    if doubt := _merge(size, arcs, weights, is_kept).asymmetry("it"):
        doubts.append(doubt)
    if not is_kept.all():
        # A mask on one axis copies whole runs, so each arc is seen as one number.
        whole = np.ascontiguousarray(arcs, np.int64).view(np.complex128)[:, 0]
        arcs, weights = whole[is_kept].view(np.int64).reshape(-1, 2), weights[is_kept]
    if was_finite and weights.max(initial=0) == np.inf:
        raise ValueError("the weights of a repeated edge add up to more than a float holds")
    return arcs, weights
