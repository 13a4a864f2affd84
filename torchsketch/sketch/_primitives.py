"""The sketch kernels as primitives, so that torch's transforms can pass through them."""

from __future__ import annotations

import math
from typing import NamedTuple

from torchsketch._core import (
    Array,
    ArrayOut,
    Arrays,
    Call,
    Layouts,
    Primitive,
    Stream,
    backend_of,
    by_parts,
)
from torchsketch.linalg import SIGN_CODES, Signs, dense_times_signs, generate_stream, stream_dtype
from torchsketch.native import has_cuda_kernels


class _Draw(NamedTuple):
    """The arguments of `generate_stream`, and then the fields of the stream."""

    operation: int
    length: int
    size: int
    nonzeros: int
    key_low: int
    key_high: int
    part: int
    role: int


class _Product(NamedTuple):
    """The sizes of Signs, and then the fields of its stream."""

    dim: int
    size: int
    nonzeros: int
    key_low: int
    key_high: int
    part: int
    role: int


def _stream_of(settings: _Draw | _Product) -> Stream:
    return Stream(settings.key_low, settings.key_high, settings.part, settings.role)


def _has_kernels(call: Call) -> bool:
    return has_cuda_kernels(call.backend.cuda_index(call.operands[0]))


def _generate(call: Call) -> Arrays:
    asked, like = call.settings, call.operands[0]
    return [
        generate_stream(
            asked.operation, _stream_of(asked), asked.length, like, asked.size, asked.nonzeros
        )
    ]


def _describe_stream(call: Call) -> Layouts:
    return [((call.settings.length,), stream_dtype(call.settings.operation, call.operands[0]))]


_GENERATE = Primitive(
    "generate",
    _generate,
    _describe_stream,
    lambda *_: [None],
    lambda *_: [None],
    settings=_Draw,
    stays_on_device=_has_kernels,
)


def draw(
    operation: int, stream: Stream, count: int, like: Array, size: int = 0, nonzeros: int = 0
) -> ArrayOut:
    """As `generate_stream`, on the device and in the precision of any array."""
    backend = backend_of(like)
    marker = backend.full((), 0, like, backend.real_dtype(like.dtype))
    return _GENERATE([marker], _Draw(operation, count, size, nonzeros, *stream))[0]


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
    settings = call.settings
    return Signs(_stream_of(settings), settings.dim, settings.size, settings.nonzeros)


_TIMES = Primitive(
    "sparse_sign",
    lambda call: [dense_times_signs(call.operands[0], _signs_of(call))],
    lambda call: [((*call.operands[0].shape[:-1], call.settings.size), call.operands[0].dtype)],
    lambda call, tangents: [times(tangents[0], _signs_of(call))],
    lambda call, cotangents, needs: [times_transposed(cotangents[0], _signs_of(call))],
    settings=_Product,
    stays_on_device=_has_kernels,
)


def times(A: Array, signs: Signs) -> Array:
    """A S."""
    settings = _Product(signs.dim, signs.size, signs.nonzeros, *signs.stream)
    return by_parts(lambda x: _TIMES([x], settings)[0], A)
