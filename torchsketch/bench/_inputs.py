"""The input of each case, on the host."""

from __future__ import annotations

import functools

import numpy as np

from torchsketch._core import HostArray
from torchsketch.bench._cases import Case
from torchsketch.graph.structure import Graph


def _gaussian(case: Case, seed: int, *shape: int) -> HostArray:
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((case.batch, *shape))
    if "complex" in case.dtype:
        values = values + 1j * rng.standard_normal(values.shape)
    return values


def _rounded(case: Case, x: HostArray) -> HostArray:
    """A batch of one has no batch axis."""
    return np.ascontiguousarray(x[0] if case.batch == 1 else x, case.dtype)


def noise(case: Case, rows: int, columns: int) -> HostArray:
    """Right-hand sides or cotangents."""
    return _rounded(case, _gaussian(case, 2, rows, columns))


@functools.lru_cache(maxsize=1)
def matrices(case: Case) -> HostArray:
    if case.data is not None:
        return _rounded(case, case.data.reshape(case.batch, case.rows, case.columns))
    if case.condition is not None:
        rank = None if case.task == "low-rank" else case.rank
        size = rank or min(case.rows, case.columns)
        U = np.linalg.qr(_gaussian(case, 0, case.rows, size))[0]
        V = np.linalg.qr(_gaussian(case, 1, case.columns, size))[0]
        return _rounded(case, U * np.geomspace(1, 1 / case.condition, size) @ V.swapaxes(1, 2))
    if case.rank is None:
        return _rounded(case, _gaussian(case, 0, case.rows, case.columns))
    C, R = _gaussian(case, 0, case.rows, case.rank), _gaussian(case, 1, case.rank, case.columns)
    return _rounded(case, C @ R)


def grid(*sides: int) -> HostArray:
    """The edges of a grid of any dimension."""
    nodes = np.arange(np.prod(sides)).reshape(sides)
    steps = [np.moveaxis(nodes, axis, 0) for axis in range(len(sides))]
    return np.concatenate([np.stack([x[:-1].ravel(), x[1:].ravel()], axis=1) for x in steps])


def graph(case: Case) -> Graph:
    given: Graph | None = case.data
    return given or Graph.from_edges(grid(case.rows, case.columns))
