"""Random streams and sparse sign products, by a kernel where one serves.

kernels/sketch/job.h defines the job. Arrays called `like` are real.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import (
    Array,
    ArrayOut,
    Arrays,
    Stream,
    backend_of,
    matmul,
    normals,
    sign_codes,
    words,
)
from torchsketch.linalg.first_use import trusted_runner
from torchsketch.native import (
    Runner,
    SketchLaunch,
    declared_enum,
    declared_struct,
    dense_launch,
    sparse_launch,
    stream_launch,
)

WORDS, GAUSSIAN, SIGN_CODES, _DENSE_TIMES, _SPARSE_TIMES = vars(
    declared_enum("sketch/job.h", "SketchOperation")
).values()
_JOB = declared_struct("sketch/job.h", "SketchJob")


class Signs(NamedTuple):
    """A sparse sign matrix, dim x size."""

    stream: Stream
    dim: int
    size: int
    nonzeros: int

    def codes(self, like: Array) -> Array:
        return generate_stream(SIGN_CODES, self.stream, self.dim * self.nonzeros, like, *self[2:])


def _runner(like: Array) -> Runner | None:
    return trusted_runner(like, "sketch", known_sketches)


def stream_dtype(operation: int, like: Array) -> Any:
    xp = backend_of(like).xp
    return xp.int64 if operation == WORDS else like.dtype if operation == GAUSSIAN else xp.int32


def generate_stream(
    operation: int, stream: Stream, count: int, like: Array, size: int = 0, nonzeros: int = 0
) -> ArrayOut:
    """Return the first `count` words, normal numbers or sign codes of a stream."""
    backend, kernels = backend_of(like), _runner(like) if count else None
    if kernels is None:
        if operation == SIGN_CODES:
            return sign_codes(stream, count, like, size, nonzeros)
        return (words if operation == WORDS else normals)(stream, count, like)
    out = backend.empty((count,), like, stream_dtype(operation, like))
    sizes = count, 0, size, nonzeros, *[0] * 6
    job = _JOB.pack(*stream.halves(), *sizes, 0, backend.address(out), 0, 0, 0, 0)
    kernels.run(operation, job, *stream_launch(count))
    return out


def sign_rows(signs: Signs, codes: Array, like: Array) -> Array:
    """Return the dense rows that some codes (rows, nonzeros) stand for."""
    backend = backend_of(like)
    xp = backend.xp
    columns = xp.arange(signs.size, dtype=xp.int64, device=backend.device(like))
    chosen = xp.take(codes, ((columns + 1) * signs.nonzeros - 1) // signs.size, axis=1)
    columns = xp.astype(columns, xp.int32)
    values = backend.cast(chosen == 2 * columns, like.dtype)
    return (values - backend.cast(chosen == 2 * columns + 1, like.dtype)) / math.sqrt(
        signs.nonzeros
    )


def _portable_times(A: Array, signs: Signs) -> Array:
    """Return A S by dense products with a few rows of S at a time."""
    codes = backend_of(A).xp.reshape(signs.codes(A), (signs.dim, signs.nonzeros))
    step = max(2**22 // signs.size, 1)
    ranges = [slice(i, min(i + step, signs.dim)) for i in range(0, signs.dim, step)]
    parts = (matmul(A[..., part], sign_rows(signs, codes[part, :], A)) for part in ranges)
    return sum(parts, next(parts))


def _multiply(
    kernels: Runner, signs: Signs, values: Array, shape: tuple[int, int], index: tuple[Array, ...]
) -> Array:
    """Multiply by a kernel. `shape` is the batch size and the rows; a dense `index` is empty."""
    backend, codes = backend_of(values), signs.codes(values)
    (batch, count), (values,) = shape, backend.addressable([values])
    strides = (0, 0, *backend.strides(values)) if index else backend.strides(values)
    width, card = 4 if backend.is_single(values.dtype) else 8, kernels.card
    launch: SketchLaunch | tuple[()] = ()
    if card and index:
        launch = sparse_launch(card, width, count, values.shape[0], signs.size)
    elif card:
        launch = dense_launch(card, width, batch, count, *signs[1:])
    # The output lies the way the input does, which keeps neighbouring threads together. The
    # results of slabs lie as they do in shared memory.
    slabs = launch.slabs if launch else 1
    by_columns = count > 1 and (strides[1] == 1 or slabs > 1)
    size = (batch, signs.size, count) if by_columns else (batch, count, signs.size)
    out = backend.empty((slabs, *size) if slabs > 1 else size, values)
    layout = (1, count) if by_columns else (signs.size, 1)
    addresses = [*map(backend.address, (out, values, codes, *index)), 0, 0][:5]
    scale = 1 / math.sqrt(signs.nonzeros)
    job = _JOB.pack(
        *signs.stream.halves(), count, *signs[1:], batch, *strides, *layout, scale, *addresses
    )
    kernels.run(_SPARSE_TIMES if index else _DENSE_TIMES, job, *launch)
    if launch and slabs > 1:
        total = backend.empty(size, values)
        kernels.run(_DENSE_TIMES, job, *launch.adding(math.prod(size), backend.address(total)))
        out = total
    return backend.transpose(out) if by_columns else out


def dense_times_signs(A: Array, signs: Signs) -> Array:
    """Return A S, for a real A (..., rows, dim)."""
    xp, kernels = backend_of(A).xp, _runner(A) if 0 not in A.shape else None
    if kernels is None:
        return _portable_times(A, signs)
    flat = xp.reshape(A, (-1, *A.shape[-2:]))
    return xp.reshape(
        _multiply(kernels, signs, flat, flat.shape[:2], ()), (*A.shape[:-1], signs.size)
    )


def sparse_times_signs(starts: Array, indices: Array, values: Array, signs: Signs) -> Array | None:
    """Return A S for real compressed rows A, or None if no kernel serves."""
    backend, rows = backend_of(values), starts.shape[0] - 1
    kernels = _runner(values) if values.shape[0] else None
    if kernels is None:
        return None
    xp = backend.xp
    index = tuple(
        xp.astype(x, xp.int64, copy=backend.strides(x) != (1,))
        for x in backend.addressable([starts, indices])
    )
    return _multiply(kernels, signs, values, (1, rows), index)[0, ...]


def known_sketches(like: Array) -> Arrays:
    """Return streams and products that take every sketch kernel, for the first-use comparison."""
    backend, stream, rng = backend_of(like), Stream(1, 2, 3, 4), np.random.default_rng(0)
    drawn = [generate_stream(x, stream, 1001, like, 11, 3) for x in (WORDS, GAUSSIAN, SIGN_CODES)]
    results = [drawn[0] % 7, *drawn[1:]]
    # Short rows; long ones, in slabs; and sums that fill shared memory.
    for batch, rows, *sizes in [(2, 37, 45, 11, 3), (1, 3, 1100, 20, 9), (1, 2, 140, 1500, 2)]:
        signs = Signs(stream, *sizes)
        A = rng.standard_normal((batch, rows, signs.dim))
        by_rows, by_columns = (
            backend.from_host(x, like, like.dtype) for x in (A, A.swapaxes(1, 2).copy())
        )
        results += [dense_times_signs(x, signs) for x in (by_rows, backend.transpose(by_columns))]
        index = np.arange(rows + 1) * signs.dim, np.tile(np.arange(signs.dim), rows)
        starts, indices = (backend.from_host(x, like) for x in index)
        values = backend.xp.reshape(by_rows[0, ...], (-1,))
        sparse = sparse_times_signs(starts, indices, values, signs)
        results.append(results[-1][:1, ...] if sparse is None else sparse[None, ...])
    return results
