"""The edges between the cells of a raster."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchsketch._core import Array, HostArray, floating_arrays

_STEPS = {4: [(0, 1), (1, 0)], 8: [(0, 1), (1, 0), (1, 1), (1, -1)]}


def _neighbours(rows: int, columns: int, neighbors: int) -> HostArray:
    cells, edges = np.arange(rows * columns).reshape(rows, columns), []
    for down, right in _STEPS[neighbors]:
        first = cells[: rows - down, max(-right, 0) : columns - max(right, 0)].ravel()
        edges.append(np.stack([first, first + down * columns + right], axis=1))
    return np.concatenate(edges)


def raster_edges(conductance: Any, neighbors: int) -> tuple[tuple[int, int], HostArray, Array]:
    """Return the raster's shape, the edges that any item has, and their weights."""
    if neighbors not in tuple(_STEPS):
        raise ValueError(f"neighbors must be 4 or 8, but is {neighbors!r}")
    if np.ma.isMaskedArray(conductance):
        conductance = conductance.filled(0)
    backend, (cells,), dtype = floating_arrays(conductance=conductance)
    if cells.ndim < 2 or backend.is_complex(cells):
        raise ValueError(
            "conductance must be real and of shape (..., rows, columns), "
            f"but is {dtype} of shape {tuple(cells.shape)}"
        )
    xp, (*batch, rows, columns) = backend.xp, cells.shape
    edges = _neighbours(rows, columns, neighbors)
    if backend.is_concrete(cells):
        host = backend.to_host(cells)
        if len(wrong := np.argwhere((host < 0) | np.isinf(host))):
            raise ValueError(
                f"cell {tuple(wrong[0].tolist())} has the conductance {host[tuple(wrong[0])]}; it "
                "must be finite and positive, or 0 or NaN for a barrier"
            )
        is_open = (host > 0).reshape(int(np.prod(batch)), rows * columns)
        edges = edges[is_open[:, edges].all(axis=-1).any(axis=0)]
    cells = xp.reshape(cells, (*batch, rows * columns))
    first, second = (xp.take(cells, backend.from_host(x.copy(), cells), axis=-1) for x in edges.T)
    is_barrier = (first == 0) | (second == 0) | xp.isnan(first + second)
    means = xp.where(is_barrier, xp.zeros_like(first), first / 2 + second / 2)
    # Under torch.func, a negative cell could not be refused above. Its edges will be.
    means = xp.where((first < 0) | (second < 0), xp.minimum(first, second), means)
    return (rows, columns), edges, backend.cast(means, dtype)
