"""The edges that an adjacency matrix or a Laplacian stands for."""

from __future__ import annotations

import numpy as np

from torchsketch._core import Array, HostArray, backend_of, warn_caller
from torchsketch.backends import Operand
from torchsketch.graph.structure._directions import GraphWarning
from torchsketch.graph.structure._topology import Topology, pair_keys


def matrix_arcs(
    name: str, A: Operand, sign: int, resistances: bool
) -> tuple[int, HostArray, Array]:
    """Return the size, the off-diagonal places that any item fills, and `sign` times those."""
    backend, xp = A.backend, A.backend.xp
    if len(A.shape) < 2 or A.shape[-2] != A.shape[-1]:
        raise ValueError(f"{name} must be square, but has shape {A.shape}")
    size = A.shape[-1]
    if A.dense is None:
        rows, columns, values = A.entries()
        arcs = np.stack([backend.to_host(rows), backend.to_host(columns)], axis=1)
        places = np.flatnonzero(backend.to_host(values) != 0)
        arcs = arcs[places]
    else:
        values = xp.reshape(A.dense, (*A.shape[:-2], size * size))
        places = np.flatnonzero(
            (backend.to_host(values) != 0).any(axis=tuple(range(values.ndim - 1)))
        )
        arcs = np.stack(np.divmod(places, max(size, 1)), axis=1)
    proper = arcs[:, 0] != arcs[:, 1]
    arcs, values = (
        arcs[proper],
        sign * xp.take(values, backend.from_host(places[proper], values), axis=-1),
    )
    if resistances:  # An item of a batch may lack an edge that another has.
        values = xp.where(values == 0, xp.full_like(values, np.inf), values)
    return size, arcs, values + 0


def mean_of_directions(directed: Topology, weights: Array) -> Array:
    """Return each link's mean over its one or two arcs, which keeps it differentiable."""
    backend, keys = backend_of(weights), pair_keys(directed.size, directed.edges)
    order = np.argsort(keys, kind="stable")
    ends = [
        order[np.searchsorted(keys[order], directed.keys, side) - (side == "right")]
        for side in ("left", "right")
    ]
    first, last = (backend.xp.take(weights, backend.from_host(x, weights), axis=-1) for x in ends)
    return first / 2 + last / 2


def _row_sums(L: Operand) -> Array:
    return L.times(L.backend.full((L.shape[-1], 1), 1, L.like))[..., 0]


def warn_unless_rows_sum_to_zero(L: Operand, rounding: HostArray) -> None:
    if not np.all(np.abs(L.backend.to_host(_row_sums(L))) <= rounding):
        warn_caller(
            "the rows of laplacian do not sum to zero, and its diagonal was ignored; "
            "ground=True reads each row's excess as an edge to ground",
            GraphWarning,
        )


def edges_to_ground(L: Operand, rounding: HostArray) -> tuple[HostArray, Array]:
    """Return edges to a new last node from rows that sum to more than `rounding`, and the sums."""
    backend, sums = L.backend, _row_sums(L)
    host = backend.to_host(sums)
    if len(wrong := np.argwhere(~(host >= -rounding))):
        raise ValueError(
            f"row {wrong[0, -1]} of laplacian sums to {host[tuple(wrong[0])]:.3g}, but a "
            "conductance to ground must be at least 0"
        )
    xp, has_excess = backend.xp, host > rounding
    nodes = np.flatnonzero(has_excess.any(axis=tuple(range(host.ndim - 1))))
    sums = xp.where(backend.from_host(has_excess, sums), sums, xp.zeros_like(sums))
    excess = backend.cast(xp.take(sums, backend.from_host(nodes, sums), axis=-1), L.dtype)
    return np.c_[nodes, np.full_like(nodes, L.shape[-1])], excess
