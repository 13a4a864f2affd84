"""Random streams in array-API terms, which kernels/sketch computes alike."""

from __future__ import annotations

import math
import secrets
from typing import Any, NamedTuple

from torchsketch._core._checks import whole_number
from torchsketch._core._dispatch import backend_of
from torchsketch._core._types import Array

_MASK = 2**32 - 1


class Stream(NamedTuple):
    """A Philox key and the upper half of its counter, as 32-bit words."""

    key_low: int
    key_high: int
    #: Tells the parts of one operator apart.
    part: int = 0
    #: Tells the operators of one call apart.
    role: int = 0

    def halves(self) -> tuple[int, int]:
        """Return the key and the counter's half as the 64-bit numbers that kernels take."""
        return self.key_low | self.key_high << 32, self.part | self.role << 32


def philox(counter: list[Any], low: int, high: int) -> list[Array]:
    """Philox4x32-10 on words held in int64, whose products wrap around to the right bits."""
    x = counter
    for _ in range(10):
        a, b = x[0] * 0xD2511F53, x[2] * 0xCD9E8D57
        x = [(b >> 32) & _MASK ^ x[1] ^ low, b & _MASK, (a >> 32) & _MASK ^ x[3] ^ high, a & _MASK]
        low, high = (low + 0x9E3779B9) & _MASK, (high + 0xBB67AE85) & _MASK
    return x


def words(stream: Stream, count: int, like: Array) -> Any:
    backend = backend_of(like)
    xp = backend.xp
    blocks = xp.arange(-(-count // 4), dtype=xp.int64, device=backend.device(like))
    counter = [
        blocks & _MASK,
        blocks >> 32,
        xp.full_like(blocks, stream.part),
        xp.full_like(blocks, stream.role),
    ]
    return xp.reshape(xp.stack(philox(counter, *stream[:2]), axis=-1), (-1,))[:count]


def normals(stream: Stream, count: int, like: Array) -> Array:
    """Box and Muller's transform of pairs of 23-bit uniform numbers."""
    backend = backend_of(like)
    xp = backend.xp
    uniform = (xp.astype(words(stream, count + count % 2, like) >> 9, like.dtype) + 0.5) * 2.0**-23
    radius, angle = xp.sqrt(-2 * xp.log(uniform[::2])), 2 * math.pi * uniform[1::2]
    pairs = xp.stack([radius * xp.cos(angle), radius * xp.sin(angle)], axis=-1)
    return xp.reshape(pairs, (-1,))[:count]


def sign_codes(stream: Stream, count: int, like: Array, size: int, nonzeros: int) -> Array:
    """Return the entries of a sparse sign matrix by rows, as 2 * column + (1 if negative)."""
    backend = backend_of(like)
    xp, random = backend.xp, words(stream, count, like)
    band = xp.arange(count, dtype=xp.int64, device=backend.device(like)) % nonzeros
    begin = band * size // nonzeros
    column = begin + ((random >> 1) * ((band + 1) * size // nonzeros - begin) >> 31)
    return xp.astype(2 * column + (random & 1), xp.int32)


def stream_for(seed: Any) -> Stream:
    key = secrets.randbits(64) if seed is None else whole_number("seed", seed)
    if key >= 2**64:
        raise ValueError(f"seed must be below 2**64, but is {seed}")
    return Stream(key % 2**32, key >> 32)
