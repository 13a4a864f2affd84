"""How the kernels of kernels/cuda/sketch.cu are launched."""

from __future__ import annotations

from typing import NamedTuple

from torchsketch.native.cuda._driver import Launch
from torchsketch.native.cuda._steps import Card, blocks_for

# These are as in that file.
_THREADS, _UNITS, _TURN, _PITCH = 256, 32, 128, 36
# Each multiprocessor gets about this many blocks of a dense product.
_WAVES = 3
# A slab has this many rows of S at least, and as many for each column, so its result is small.
_LEAST_SLAB_ROWS, _SLAB_ASPECT = 512, 4
# Compressed rows of this many entries on average keep the lanes of a warp busy.
_LEAST_LONG_ROW = 64


class SketchLaunch(NamedTuple):
    entry: str
    launch: Launch
    #: The rest are the last fields of SketchArguments.
    parts: int = 0
    groups: int = 0
    slabs: int = 1
    rows: int = 0
    total: int = 0

    def adding(self, entries: int, total: int) -> SketchLaunch:
        """Return the launch that adds the slabs' results of `entries` each into `total`."""
        return self._replace(
            entry="add_results", total=total, launch=Launch(blocks_for(entries, _THREADS), _THREADS)
        )


def stream_launch(count: int) -> SketchLaunch:
    return SketchLaunch("stream", Launch(blocks_for(count, 4 * _THREADS), _THREADS))


def dense_launch(
    card: Card, width: int, batch: int, count: int, dim: int, size: int, nonzeros: int
) -> SketchLaunch:
    """Return the launch for a dense matrix. The order of sums depends on an item's shape alone."""
    band = blocks_for(size, nonzeros)

    def shared(parts: int) -> int:
        columns = min(blocks_for(_UNITS * band, parts) + 1, size)
        return 4 * _UNITS * (_TURN + 4) + width * (_TURN * _PITCH + 32 * columns)

    parts = 4  # The units of a warp are in one band.
    while 2 * parts * nonzeros <= _UNITS or shared(parts) > card.shared_bytes:
        parts *= 2
    groups = blocks_for(nonzeros * parts, _UNITS)
    blocks = groups * blocks_for(count, 32)
    most_slabs = dim // max(_LEAST_SLAB_ROWS, _SLAB_ASPECT * size)
    slabs = max(min(_WAVES * card.multiprocessors // blocks, most_slabs), 1)
    launch = Launch(batch * blocks * slabs, _THREADS, shared(parts))
    return SketchLaunch("dense_times", launch, parts, groups, slabs)


def sparse_launch(card: Card, width: int, count: int, entries: int, size: int) -> SketchLaunch:
    row_bytes = width * size
    if entries >= _LEAST_LONG_ROW * count and row_bytes <= card.shared_bytes:
        return SketchLaunch("long_rows_times", Launch(count, _THREADS, row_bytes))
    rows = min(card.shared_bytes // 4 // row_bytes, 32)
    launch = Launch(blocks_for(count, rows or 32), _THREADS, rows * row_bytes)
    return SketchLaunch("short_rows_times", launch, rows=rows)
