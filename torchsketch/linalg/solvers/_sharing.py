"""One matrix for many items: the batch axes along which it repeats become columns of B."""

from __future__ import annotations

import math
from typing import Any

from torchsketch._core import Array, Arrays, backend_of, namespace


class Sharing:
    """The batch axes along which a matrix and all of its options are broadcast."""

    def __init__(self, A: Array, others: Arrays) -> None:
        backend, self._batch = backend_of(A), tuple(A.shape[:-2])
        repeats = [backend.broadcast_axes(x) for x in (A, *others) if x is not None]
        self._axes = [
            axis
            for axis, length in enumerate(self._batch)
            if length > 1 and all(x[axis] for x in repeats)
        ]
        self._lengths = [self._batch[axis] for axis in self._axes]
        #: How many items have each matrix.
        self.count = math.prod(self._lengths)

    def once(self, x: Any) -> Any:
        """Return the matrix or an option, without those axes."""
        if x is None:
            return None
        return x[
            (*(0 if axis in self._axes else slice(None) for axis in range(len(self._batch))), ...)
        ]

    def _last_axes(self, ndim: int) -> tuple[int, ...]:
        return tuple(range(ndim - 1 - len(self._axes), ndim - 1))

    def folded(self, B: Array) -> Array:
        """Return B (..., rows, k) with the shared batch axes joined to its last."""
        xp, nrhs = namespace(B), B.shape[-1]
        B = xp.moveaxis(B, tuple(self._axes), self._last_axes(B.ndim))
        return xp.reshape(B, (*B.shape[: B.ndim - 1 - len(self._axes)], self.count * nrhs))

    def unfolded(self, X: Array) -> Array:
        xp = namespace(X)
        X = xp.reshape(X, (*X.shape[:-1], *self._lengths, X.shape[-1] // self.count))
        return xp.moveaxis(X, self._last_axes(X.ndim), tuple(self._axes))

    def repeated(self, rank: Array) -> Array:
        """Return a value of each matrix, for each item."""
        xp, kept = (
            namespace(rank),
            [1 if axis in self._axes else x for axis, x in enumerate(self._batch)],
        )
        return xp.broadcast_to(xp.reshape(rank, tuple(kept)), self._batch)
