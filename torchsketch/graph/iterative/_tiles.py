"""Lays out a Laplacian and its factor for kernels/cuda/graph.cu."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph.iterative._solver import Factor
from torchsketch.graph.structure import sorting_order

#: The rows of a tile, which is what a block takes.
TILE = 32
# A row of more entries gets a block to itself.
_LONG_ROW = 64
#: Consecutive levels of this many nodes in all are merged, by inverting their block of the factor.
#: That block's product then costs about as much as the few launches that it takes to fill a GPU.
MERGED_NODES = 512


class TiledRows(NamedTuple):
    """As the struct of that name."""

    tiles: HostArray
    starts: HostArray
    columns: HostArray
    values: HostArray
    nodes: HostArray
    places: HostArray


class Stage(NamedTuple):
    """Tiles whose rows do not depend on each other. The fields end the kernels' argument."""

    first_tile: int
    tile_count: int
    opens: bool = True
    closes: bool = True


class Sweep(NamedTuple):
    rows: TiledRows
    stages: list[Stage]


def tiled_rows(
    matrix: Any, groups: HostArray, nodes: HostArray, places: HostArray
) -> tuple[TiledRows, HostArray]:
    """Return the rows of a CSR matrix by their groups, and each group's first tile.

    Long rows come first, from the longest down, so that none starts last.
    """
    lengths = np.diff(matrix.indptr)
    keys, longest = 2 * groups.astype(np.int64) + (lengths <= _LONG_ROW), int(lengths.max())
    order = sorting_order(keys * (longest + 1) + np.where(keys % 2, 0, longest - lengths))
    keys, matrix = keys[order], matrix[order]
    within = np.arange(len(keys)) - np.searchsorted(keys, keys)
    firsts = np.flatnonzero((within % TILE == 0) | (keys % 2 == 0))
    tiles, columns, nodes, places = (
        x.astype(np.int32)
        for x in (np.append(firsts, len(keys)), matrix.indices, nodes[order], places[order])
    )
    rows = TiledRows(tiles, matrix.indptr.astype(np.int64), columns, matrix.data, nodes, places)
    return rows, np.searchsorted(keys[firsts] // 2, np.arange(keys[-1] // 2 + 2))


def _level_groups(levels: HostArray, merged_nodes: int) -> tuple[HostArray, HostArray]:
    """Return the group of each node, and which groups hold several levels."""
    ends, firsts = np.concatenate([[0], np.cumsum(np.bincount(levels))]), [0]
    while (first := firsts[-1]) < len(ends) - 1:
        past = int(np.searchsorted(ends, ends[first] + merged_nodes, "right")) - 1
        # A merged group takes two stages, so two levels gain nothing.
        firsts.append(past if past > first + 2 else first + 1)
    lengths = np.diff(firsts)
    return np.repeat(np.arange(len(lengths)), lengths)[levels], lengths > 1


def sweeps(factor: Factor, merged_nodes: int) -> tuple[Sweep, Sweep]:
    """Return the stages that solve with I - U', and those that solve with I - U.

    A merged group first gathers from the other groups, into spare rows past the nodes. Then it
    multiplies those by the inverse of its own block. It has no negative entry, so nothing cancels.
    """
    import scipy.linalg
    import scipy.sparse

    assert factor.levels is not None
    groups, is_merged = _level_groups(factor.levels, merged_nodes)
    size, upper = len(groups), factor.upper
    members = [np.flatnonzero(groups == x) for x in np.flatnonzero(is_merged)]
    inverses, places = [], np.arange(size)
    for own in members:
        identity, places[own] = np.eye(len(own)), size + np.arange(len(own))
        inverses.append(
            scipy.linalg.solve_triangular(identity - upper[own][:, own].toarray(), identity)
        )
    between = upper.copy()
    between.data[groups.repeat(np.diff(upper.indptr)) == groups[upper.indices]] = 0
    between.eliminate_zeros()
    nodes = np.concatenate([np.arange(size), *members])
    places, is_closing = np.concatenate([places, *members]), np.arange(len(nodes)) >= size

    def sweep(outer: Any, blocks: list[HostArray], order: HostArray) -> Sweep:
        shape = size + merged_nodes
        parts = [scipy.sparse.csr_array((outer.data, outer.indices, outer.indptr), (size, shape))]
        for block in map(scipy.sparse.csr_array, blocks):
            entries = block.data, block.indices + size, block.indptr
            parts.append(scipy.sparse.csr_array(entries, (block.shape[0], shape)))
        stacked = scipy.sparse.vstack(parts, format="csr")
        rows, firsts = tiled_rows(stacked, 2 * groups[nodes] + is_closing, nodes, places)
        stages = [
            Stage(
                int(firsts[k]),
                int(firsts[k + 1] - firsts[k]),
                k % 2 == 0,
                bool(k % 2 == is_merged[group]),
            )
            for group in order
            for k in range(2 * group, 2 * group + 1 + is_merged[group])
        ]
        return Sweep(rows, stages)

    order = np.arange(len(is_merged))
    return sweep(between.T.tocsr(), [x.T for x in inverses], order), sweep(
        between, inverses, order[::-1]
    )
