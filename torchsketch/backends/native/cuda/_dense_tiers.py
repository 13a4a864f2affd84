"""Which CUDA kernel takes a dense job, and with what resources."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import NamedTuple

from torchsketch.backends.native.cuda._driver import Launch
from torchsketch.backends.native.cuda._nvrtc import Source
from torchsketch.backends.native.jobs import GRADIENT, PINV, SOLVE_TALL, SOLVE_WIDE, Sizes

_NAMES = {PINV: "pinv", SOLVE_TALL: "tall lstsq", SOLVE_WIDE: "wide lstsq", GRADIENT: "gradient"}

# A thread's workspace in 32-bit registers, of which it has 255 in all.
_THREAD_WORDS = 128
_THREAD_BLOCK = 64
# A block's chunk grows to this much memory, and is never shorter than this many rows.
_CHUNK_BYTES = 24 * 1024
_LEAST_CHUNK = 12
_PARTIAL_SUMS = 8
# A gradient needs more memory than its forward pass. It may use global memory up to this much.
_MOST_GLOBAL_BYTES = 2**20


class Tier(NamedTuple):
    source: Source
    threads: int
    shared_bytes: int
    items_per_block: int
    #: How many rows are held at a time.
    chunk: int
    #: Entries of global memory that each block needs.
    global_entries: int
    #: What follows the job in the kernel's argument, given the address of that memory.
    trailer: Callable[[int], bytes]

    def launch(self, count: int, multiprocessors: int) -> Launch:
        blocks = -(-count // self.items_per_block)
        if self.global_entries:
            blocks = min(blocks, 2 * multiprocessors)
        return Launch(blocks, self.threads, self.shared_bytes)


def _workspace(operation: int, sizes: Sizes, chunk: int, stride: Callable[[int], int]) -> int:
    """The entries that the constructors in kernels/dense take from their Arena."""
    _, n, k = sizes
    chunks, blocks, rows = {
        PINV: (n + k + 1, 0, 1),
        SOLVE_TALL: (n + k + 1, 3, 2),
        SOLVE_WIDE: (n + k + 1, 3, 2),
        GRADIENT: (2 * (n + k + 1) + k, 6, 1),
    }[operation]
    return chunks * stride(chunk) + (3 * n + 6) * stride(n) + (blocks * n + rows) * stride(k)


def _source(kind: str, operation: int, width: int, detail: str, **macros: object) -> Source:
    real = "float" if width == 4 else "double"
    label = f"{_NAMES[operation]} float{8 * width}, {detail}"
    macros = {"TS_REAL": real, "TS_OPERATION": operation, **macros}
    return Source(label, f"dense_{kind}.cu", tuple(macros.items()))


def _thread_tier(operation: int, sizes: Sizes, width: int) -> Tier | None:
    m, n, k = sizes
    entries = _workspace(operation, sizes, m, lambda length: length)
    if entries * width > 4 * _THREAD_WORDS or m > 8 or k > 4:
        return None
    operands = 2 * m * n if operation == PINV else m * n + (m + n + 1) * k + m
    if operation == GRADIENT:  # Its outputs are like its inputs, or are the four solves.
        operands += max(operands, 2 * (m + n) * k)
    pitch = (operands + 3) | 1
    shape = {"TS_ROWS": m, "TS_COLUMNS": n, "TS_SIDES": k, "TS_WORKSPACE": entries}
    source = _source("thread", operation, width, f"thread per {m}x{n}x{k}", **shape)
    shared, trailer = pitch * width * _THREAD_BLOCK, struct.pack("q", pitch)
    return Tier(source, _THREAD_BLOCK, shared, _THREAD_BLOCK, m, 0, lambda _: trailer)


def _block_stride(length: int) -> int:
    return (length + 3) // 8 * 8 + 4


def _power_of_two(value: int, least: int, most: int) -> int:
    return min(max(1 << (value - 1).bit_length(), least), most)


def _block_tier(operation: int, sizes: Sizes, width: int, shared_limit: int) -> Tier | None:
    def size(chunk: int) -> int:
        return (_workspace(operation, sizes, chunk, _block_stride) + _PARTIAL_SUMS) * width

    shortest = min(sizes.rows, _LEAST_CHUNK)
    shared = size(shortest) <= shared_limit
    if not shared and (operation != GRADIENT or size(shortest) > _MOST_GLOBAL_BYTES):
        return None
    room = min(size(0) + _CHUNK_BYTES, shared_limit) if shared else size(64)
    longest = shortest + max(room - size(shortest), 0) // (size(12) - size(4)) * 8
    chunk = -(-sizes.rows // -(-sizes.rows // longest))
    group = _power_of_two(chunk // 16, 4, 32)
    threads = _power_of_two(group * max(sizes.columns, sizes.nrhs, chunk // 64), 32, 256)
    entries = size(chunk) // width - _PARTIAL_SUMS
    return Tier(
        _source("block", operation, width, "block per matrix"),
        threads,
        size(chunk) if shared else _PARTIAL_SUMS * width,
        1,
        chunk,
        0 if shared else entries,
        lambda address: struct.pack("Qq2i", address, entries, chunk, group),
    )


def tier_for(operation: int, sizes: Sizes, width: int, shared_limit: int) -> Tier | None:
    """The tier for entries of `width` bytes, or None if the matrices are too large."""
    return _thread_tier(operation, sizes, width) or _block_tier(
        operation, sizes, width, shared_limit
    )
