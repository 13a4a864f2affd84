"""What kernels/cpu/elimination.cpp and its neighbours do, for when they are not to be used.

Complex numbers stand in for dual ones, by way of a tiny imaginary step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph.structure import tiled_nodes

# As in sparse_orders.cpp.
_LONGEST_SEARCH = 256


def _columns(starts: HostArray, earlier: HostArray, stop: int) -> Iterator[set[int]]:
    later: list[set[int]] = [set() for _ in starts[1:]]
    for v, row in zip(
        earlier.tolist(), np.repeat(np.arange(len(later)), np.diff(starts)).tolist(), strict=True
    ):
        later[v].add(row)
    for v, column in enumerate(later):
        yield column
        if column and v < stop:
            later[min(column)] |= column - {min(column)}


def count_columns(
    starts: HostArray, earlier: HostArray, stop: int, limit: int, counts: HostArray
) -> bool:
    for v, column in enumerate(_columns(starts, earlier, stop)):
        counts[v], limit = len(column), limit - len(column)
        if limit < 0:
            return False
    return True


def list_columns(
    starts: HostArray, earlier: HostArray, stop: int, places: HostArray, rows: HostArray
) -> None:
    for place, column in zip(places, _columns(starts, earlier, stop), strict=True):
        rows[place : place + len(column)] = sorted(column)


def _keys(starts: HostArray, rows: HostArray) -> HostArray:
    size = len(starts) - 1
    return np.repeat(np.arange(size), np.diff(starts)) * size + rows


def locate(
    starts: HostArray, rows: HostArray, columns: HostArray, wanted: HostArray, entries: HostArray
) -> None:
    entries[:] = np.searchsorted(_keys(starts, rows), columns * np.int64(len(starts) - 1) + wanted)


def _cliques(
    starts: HostArray, rows: HostArray, nodes: range, listener: Callable[[int], None]
) -> Iterator[tuple[int, slice, HostArray, HostArray, HostArray]]:
    """Yield each node's column, the pairs (a, b) within it, and their places in the factor."""
    size, keys, done = len(starts) - 1, _keys(starts, rows), 0
    for v in nodes:
        column = slice(starts[v], starts[v + 1])
        around = rows[column].astype(np.int64)
        a, b = np.triu_indices(len(around), 1)
        yield v, column, a, b, np.searchsorted(keys, around[a] * size + around[b])
        listener(done := done + len(a))


def eliminate(
    starts: HostArray,
    rows: HostArray,
    stop: int,
    multipliers: HostArray,
    inverses: HostArray,
    listener: Callable[[int], None],
) -> None:
    def normalize(v: int) -> HostArray:
        column = slice(starts[v], starts[v + 1])
        weights = multipliers[column].copy()
        with np.errstate(invalid="ignore"):  # A slope may be NaN.
            inverses[v] = 1 / weights.sum() if weights.sum().real > 0 else 0
        multipliers[column] *= inverses[v]
        return weights

    for v, column, a, b, places in _cliques(starts, rows, range(stop), listener):
        weights = normalize(v)
        multipliers[places] += weights[a] * multipliers[column][b]
    for v in range(stop, len(inverses)):
        normalize(v)


def substitute(
    starts: HostArray,
    rows: HostArray,
    stop: int,
    multipliers: HostArray,
    inverses: HostArray,
    R: HostArray,
    listener: Callable[[int], None],
) -> None:
    for v, column, a, b, places in _cliques(starts, rows, range(stop - 1, -1, -1), listener):
        p = multipliers[column]
        among = np.zeros((len(p), len(p)), p.dtype)
        among[a, b] = among[b, a] = R[places]
        R[column] = inverses[v] + (among @ p - p @ among @ p / 2)


def pair_energies(
    starts: HostArray,
    rows: HostArray,
    multipliers: HostArray,
    inverses: HostArray,
    pairs: HostArray,
    out: HostArray,
) -> None:
    for k, (a, b) in enumerate(pairs.reshape(-1, 2).tolist()):
        current, out[k] = {a: 1.0, b: -1.0} if a != b else {}, 0
        while current:
            flow = current.pop(v := min(current))
            out[k] += flow * flow * inverses[v]
            for e in range(starts[v], starts[v + 1]):
                current[rows[e]] = current.get(rows[e], 0.0) + flow * multipliers[e]


def peel(size: int, ends: HostArray, limit: int) -> tuple[bytes, bytes]:
    """Peel the same nodes as the kernel does, so that a seed gives the same sketch."""
    lists: list[list[int]] = [[] for _ in range(size)]
    buckets: list[list[int]] = [[] for _ in range(limit + 2)]
    degrees, gone, order = [0] * size, [False] * size, []

    def link(a: int, b: int) -> None:
        for node, other in ((a, b), (b, a)):
            lists[node].append(other)
            degrees[node] += 1

    def neighbours(v: int) -> list[int]:
        return [a for a in dict.fromkeys(lists[v]) if not gone[a]]

    for a, b in ends.reshape(-1, 2).tolist():
        link(a, b)
    for v in reversed(range(size)):
        buckets[min(degrees[v], limit + 1)].append(v)
    while (least := next((k for k in range(limit + 1) if buckets[k]), None)) is not None:
        v = buckets[least].pop()
        if gone[v] or degrees[v] != least:
            continue
        around, gone[v] = neighbours(v), True
        order.append(v)
        for a in lists[v]:
            degrees[a] -= 1
        seen = [set(lists[a]) if degrees[a] <= _LONGEST_SEARCH else set() for a in around]
        for i, a in enumerate(around):
            for j, b in enumerate(around[i + 1 :], i + 1):
                if b not in seen[i] and a not in seen[j]:
                    link(a, b)
            buckets[min(degrees[a], limit + 1)].append(a)
    core = [(v, a) for v in range(size) if not gone[v] for a in neighbours(v)]
    return np.array(order, np.int32).tobytes(), np.array(core, np.int32).tobytes()


def approximate_cholesky(
    size: int, ends: HostArray, weights: HostArray, copies: int
) -> tuple[bytes, ...]:
    """Return a factor that has only the diagonal."""
    nodes = tiled_nodes(ends, size, copies)
    degrees = np.bincount(nodes, np.repeat(weights, 2), size := size * copies)
    inverses = np.divide(1, degrees, out=np.zeros(size), where=degrees > 0)
    levels, place = np.zeros(size, np.int32), np.arange(size, dtype=np.int32)
    starts = np.zeros(size + 1, np.int64)
    return starts.tobytes(), b"", b"", inverses.tobytes(), levels.tobytes(), place.tobytes()
