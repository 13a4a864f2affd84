"""The sketch kernels as primitives, so that torch's transforms can pass through them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torchsketch.backends import Array, Call, Primitive, _signs, backend_of, by_parts
from torchsketch.backends._philox import Stream
from torchsketch.backends._signs import SIGN_CODES, Signs


def _generate(call: Call) -> Sequence[Array]:
    operation, count, size, nonzeros, *stream = call.settings
    return [_signs.generate(operation, Stream(*stream), count, call.operands[0], size, nonzeros)]


def _describe_stream(call: Call) -> Sequence[tuple[tuple[int, ...], Any]]:
    xp, (operation, count, *_) = call.backend.xp, call.settings
    return [((count,), (xp.int64, call.operands[0].dtype, xp.int32)[operation])]


_GENERATE = Primitive("generate", _generate, _describe_stream, lambda *_: [None], lambda *_: [None])


def draw(
    operation: int, stream: Stream, count: int, like: Array, size: int = 0, nonzeros: int = 0
) -> Array:
    """As `_signs.generate`, on the device and in the precision of any array."""
    backend = backend_of(like)
    marker = backend.full((), 0, like, backend.real_dtype(like.dtype))
    return backend.apply(_GENERATE, [marker], (operation, count, size, nonzeros, *stream))[0]


def codes_of(signs: Signs, like: Array) -> Array:
    codes = draw(SIGN_CODES, signs.stream, signs.dim * signs.nonzeros, like, *signs[2:])
    return backend_of(like).xp.reshape(codes, (signs.dim, signs.nonzeros))


def times_transposed(Y: Array, signs: Signs) -> Array:
    """Y S', by gathering."""
    backend, codes = backend_of(Y), codes_of(signs, Y)
    xp = backend.xp
    signed = xp.reshape(xp.stack([Y, -Y], axis=-1), (*Y.shape[:-1], 2 * signs.size))
    signed = signed / math.sqrt(signs.nonzeros)
    bands = (xp.astype(codes[:, band], xp.int64) for band in range(signs.nonzeros))
    parts = [xp.take(signed, band, axis=-1) for band in bands]
    return sum(parts[1:], parts[0])


def _signs_of(call: Call) -> Signs:
    return Signs(Stream(*call.settings[3:]), *call.settings[:3])


_TIMES = Primitive(
    "sparse_sign",
    lambda call: [_signs.dense_times(call.operands[0], _signs_of(call))],
    lambda call: [((*call.operands[0].shape[:-1], call.settings[1]), call.operands[0].dtype)],
    lambda call, tangents: [times(tangents[0], _signs_of(call))],
    lambda call, cotangents, needs: [times_transposed(cotangents[0], _signs_of(call))],
)


def times(A: Array, signs: Signs) -> Array:
    """A S."""
    return by_parts(lambda x: backend_of(x).apply(_TIMES, [x], (*signs[1:], *signs.stream))[0], A)
