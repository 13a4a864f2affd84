"""The tall matrix of an iterative solve, known by its products and by a sketch."""

from __future__ import annotations

from collections.abc import Iterator

from torchsketch._core import (
    Array,
    adjoint,
    backend_of,
    by_parts,
    identity,
    require_memory,
    times_weights,
)
from torchsketch.backends import Operand, is_sparse
from torchsketch.linalg.iterative._signs import Signs, dense_times_signs, sparse_times_signs
from torchsketch.native import (
    residual_by_kernel,
    residual_kernel_serves,
)

_ENTRIES_AT_ONCE = 2**23


def sketch_rows(Y: Array, signs: Signs) -> Array:
    """Return S'Y for a dense Y."""
    transpose = backend_of(Y).transpose
    return by_parts(lambda x: transpose(dense_times_signs(transpose(x), signs)), Y)


class Tall:
    """The taller of M = diag(left) A diag(right) and M'. The factors are real, or None for 1."""

    def __init__(self, A: Operand, left: Array | None = None, right: Array | None = None) -> None:
        self.A, self.like, self.flipped = A, A.like, A.shape[0] < A.shape[1]
        self.columns, self.rows = sorted(A.shape)
        self._long, self._short = (right, left) if self.flipped else (left, right)

    def times(self, Y: Array) -> Array:
        product = self.A.adjoint_times if self.flipped else self.A.times
        return times_weights(product(times_weights(Y, self._short)), self._long)

    def adjoint_times(self, Y: Array) -> Array:
        product = self.A.times if self.flipped else self.A.adjoint_times
        return times_weights(product(times_weights(Y, self._long)), self._short)

    def _dense(self) -> Array | None:
        if self.A.dense is None or self._long is not None or self._short is not None:
            return None
        return adjoint(self.A.dense) if self.flipped else self.A.dense

    def residual(self, L: Array | None, z: Array) -> tuple[Array, Array]:
        """Return r = L - T z and T'r. L may be None for zero."""
        T = self._dense()
        if T is not None and residual_kernel_serves(T, z.shape[-1]):
            return residual_by_kernel(T, L, z)
        r = self.times(-z) if L is None else L - self.times(z)
        return r, self.adjoint_times(r)

    def blocks(self, Y: Array | None = None) -> Iterator[Array]:
        """Yield the columns of Y or the identity, in groups whose products with T stay small."""
        backend, count = self.A.backend, self.columns if Y is None else Y.shape[-1]
        step, device = max(_ENTRIES_AT_ONCE // self.rows, 1), backend.device(self.like)
        for first in range(0, count, step):
            width = min(step, count - first)
            if Y is None:
                yield backend.xp.eye(
                    self.columns, width, k=-first, dtype=self.like.dtype, device=device
                )
            else:
                yield Y[:, first : first + width]

    def to_dense(self) -> Array | None:
        """Return M, with the derivatives of A's products."""
        what = f"a dense copy of A, which at {self.A.shape} is too nearly square to sketch,"
        require_memory(32 * self.rows * self.columns, what, "use a sparse solver such as LSMR")
        if is_sparse(self.A.matrix) and hasattr(self.A.matrix, "toarray"):
            return self.A.matrix.toarray()
        T = self.times(identity(self.columns, self.like))
        return adjoint(T) if self.flipped else T

    def _sketch_of_sparse(self, signs: Signs) -> Array | None:
        backend = self.A.backend
        if backend.is_complex(self.like):
            return None
        compressed = self.A.compressed_rows(transposed=not self.flipped)
        if compressed is None:
            return None
        starts, indices, values = compressed
        if self._long is not None:
            values = values * backend.xp.take(self._long, indices)
        sketch = sparse_times_signs(starts, indices, values, signs)
        return sketch if sketch is None else backend.transpose(times_weights(sketch, self._short))

    def sketched(self, signs: Signs) -> Array:
        """Return S'T."""
        T = self._dense()
        sketch = self._sketch_of_sparse(signs) if T is None else sketch_rows(T, signs)
        if sketch is not None:
            return sketch
        parts = [sketch_rows(self.times(block), signs) for block in self.blocks()]
        return self.A.backend.xp.concat(parts, axis=-1)
