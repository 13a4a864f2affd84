"""Checks of node numbers and weights."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchsketch._core import Array, HostArray, backend_of, checked_indices


def node_pairs(name: str, given: Any, size: int | None) -> HostArray:
    """Return pairs of node numbers (k, 2) on the host, once checked."""
    pairs = backend_of(given).to_host(given)
    pairs = pairs.reshape(0, 2) if pairs.shape == (0,) else pairs
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"{name} must have shape (k, 2), one pair a row, but has {pairs.shape}")
    if pairs.size and pairs.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold whole node numbers, but has dtype {pairs.dtype}")
    last = (2**31 - 1 if size is None else size) - 1
    if pairs.size and (pairs.min() < 0 or pairs.max() > last):
        row = np.flatnonzero((pairs < 0) | (pairs > last))[0] // 2
        ends = tuple(pairs[row].tolist())
        raise ValueError(f"{name}: edge or pair {row} is {ends}, but the nodes are 0 to {last}")
    return pairs.astype(np.int64)


def node_list(name: str, given: Any, size: int, *, distinct: bool = True) -> HostArray:
    """Return node numbers (k,) on the host, once checked."""
    nodes: HostArray = checked_indices(name, given, size, "nodes").ravel()
    if distinct and len(np.unique(nodes)) < len(nodes):
        raise ValueError(f"{name} lists a node twice; each may stand once")
    return nodes


def require_conductances(
    weights: HostArray, edges: HostArray, shorts: HostArray | bool = False
) -> None:
    """Raise unless all weights are conductances. Only `shorts` may be infinite."""
    if weights.min(initial=0) >= 0 and (shorts is True or weights.max(initial=0) < np.inf):
        return
    wrong = np.argwhere(~((weights >= 0) & ((weights < np.inf) | shorts)))
    if len(wrong):
        index = wrong[0]
        item = f" in item {tuple(index[:-1].tolist())}" if len(index) > 1 else ""
        weight, reason = weights[tuple(index)], ""
        if weight < 0:
            reason = ", as L could otherwise be indefinite, and resistances would be no distances"
        if weight == np.inf:
            reason = "; give a short circuit as a zero with resistances=True"
        raise ValueError(
            f"edge {index[-1]} {tuple(edges[index[-1]].tolist())}{item} has the conductance "
            f"{weight}; conductances must be finite and at least 0{reason}"
        )


def require_no_shorts(weights: HostArray, what: str) -> None:
    if np.isinf(weights).any():
        raise ValueError(
            f"{what} needs finite conductances, but the graph has a resistance of zero; join the "
            "ends of such edges with graph.contract first"
        )


def require_one_per_edge(weights: Array, count: int) -> None:
    if backend_of(weights).is_complex(weights) or tuple(weights.shape[-1:]) != (count,):
        raise ValueError(
            f"weights must be real and of shape (..., {count}), one for each edge, "
            f"but is {weights.dtype} of shape {tuple(weights.shape)}"
        )
