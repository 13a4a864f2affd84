"""Random matrices that shrink one dimension and keep norms on average."""

from __future__ import annotations

import copy
import math
from typing import Any, Literal, TypeAlias

import numpy as np

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    Stream,
    adjoint,
    backend_of,
    by_parts,
    floating_arrays,
    identity,
    matmul,
    namespace,
    on_own_device,
    replaced,
    stream_for,
    whole_number,
)
from torchsketch.backends import Operand, operand_of
from torchsketch.formulas import Operator
from torchsketch.linalg import GAUSSIAN, WORDS, Signs, sign_rows, sparse_times_signs
from torchsketch.sketch import _primitives
from torchsketch.sketch._primitives import draw


@on_own_device
class Sketch(Operator):
    """A real random matrix S of shape (dim, size), with E[S S'] = I.

    It holds only its seed, and is drawn on the device and in the precision of whatever it
    multiplies: dense or sparse, on either side, or as `S.mT`. Make one with `gaussian`,
    `orthonormal`, `sparse_sign`, `trigonometric` or `subsample`.

    Examples
    --------
    >>> import numpy as np
    >>> from torchsketch.sketch import gaussian
    >>> S = gaussian(100, 10, seed=0)
    >>> S.shape, (np.ones((3, 100)) @ S).shape, S.seed
    ((100, 10), (3, 10), 0)
    """

    _can_grow = False

    def __init__(self, dim: int, size: int, stream: Stream) -> None:
        self._dim, self._size = whole_number("dim", dim, 1), whole_number("size", size, 1)
        self._stream, self._flipped = stream, False
        if size > dim and not self._can_grow:
            raise ValueError(
                f"size is {size}, but this kind of sketch has at most dim={dim} columns"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._size, self._dim) if self._flipped else (self._dim, self._size)

    @property
    def seed(self) -> int:
        """The seed that gives this sketch again, also if it was made with `seed=None`."""
        return self._stream.key_low + (self._stream.key_high << 32)

    @property
    def mT(self) -> Sketch:
        """The transpose, which shrinks the rows of what it multiplies."""
        flipped = copy.copy(self)
        flipped._flipped = not self._flipped
        return flipped

    def to_dense(self, like: ArrayLike | None = None) -> ArrayOut:
        """Draws the entries.

        Parameters
        ----------
        like : array_like, optional
            The result has its library, device and dtype; by default NumPy's float64.

        Returns
        -------
        array
            Of this sketch's shape.
        """
        backend, (like,), dtype = floating_arrays(like=np.zeros(()) if like is None else like)
        S = self._entries(like)
        return backend.cast(backend.transpose(S) if self._flipped else S, dtype)

    def __repr__(self) -> str:
        return f"Sketch({type(self).__name__.strip('_')}, shape={self.shape}, seed={self.seed})"

    # A kind defines `_entries`, or both `_shrink` and `_grow`.

    def _entries(self, like: Array) -> Array:
        return backend_of(like).transpose(self._grow(identity(self._size, like)))

    def _shrink(self, A: Array) -> Array:
        """A S."""
        return matmul(A, self._entries(A))

    def _grow(self, Y: Array) -> Array:
        """Y S'."""
        return matmul(Y, backend_of(Y).transpose(self._entries(Y)))

    def _of_columns(self, A: Operand) -> Array:
        """A S, for any kind of A."""
        return A.times(self._entries(A.like)) if A.dense is None else self._shrink(A.dense)

    def _of_rows(self, A: Operand) -> Array:
        """S'A."""
        if A.dense is None:
            return adjoint(A.adjoint_times(self._entries(A.like)))
        return A.backend.transpose(self._shrink(A.backend.transpose(A.dense)))

    def _times(self, B: Any) -> Any:
        A = operand_of(B)
        if self._flipped:
            result = self._of_rows(A)
        elif A.dense is None:
            result = adjoint(A.adjoint_times(adjoint(self._entries(A.like))))
        else:
            result = A.backend.transpose(self._grow(A.backend.transpose(A.dense)))
        return A.backend.cast(result, A.dtype)


class _Gaussian(Sketch):
    _can_grow = True

    def _entries(self, like: Array) -> Array:
        backend = backend_of(like)
        values = draw(GAUSSIAN, self._stream, self._dim * self._size, like) / math.sqrt(self._size)
        return backend.cast(backend.xp.reshape(values, (self._dim, self._size)), like.dtype)


class _Orthonormal(_Gaussian):
    _can_grow = False

    def _entries(self, like: Array) -> Array:
        xp, (Q, R) = namespace(like), backend_of(like).qr(super()._entries(like))
        # Fixing the signs makes the result uniformly distributed, and the same in every library.
        diagonal = xp.linalg.diagonal(R)
        return Q * (diagonal / xp.abs(diagonal) * math.sqrt(self._dim / self._size))


class _SparseSign(Sketch):
    _can_grow = True

    def __init__(self, dim: int, size: int, stream: Stream, nonzeros: int = 8) -> None:
        super().__init__(dim, size, stream)
        if size >= 2**30:
            raise ValueError(
                f"size is {size}, but a sparse sign sketch has fewer than 2**30 columns"
            )
        self._signs = Signs(stream, self._dim, self._size, min(nonzeros, self._size))

    def _entries(self, like: Array) -> Array:
        return sign_rows(self._signs, _primitives.codes_of(self._signs, like), like)

    def _shrink(self, A: Array) -> Array:
        return _primitives.times(A, self._signs)

    def _grow(self, Y: Array) -> Array:
        return _primitives.times_transposed(Y, self._signs)

    def _of_sparse(self, A: Operand, transposed: bool) -> Array | None:
        rows = None if A.backend.is_complex(A.like) else A.compressed_rows(transposed=transposed)
        return rows and sparse_times_signs(*rows, self._signs)

    def _of_columns(self, A: Operand) -> Array:
        result = self._of_sparse(A, False)
        return super()._of_columns(A) if result is None else result

    def _of_rows(self, A: Operand) -> Array:
        result = self._of_sparse(A, True)
        return super()._of_rows(A) if result is None else A.backend.transpose(result)


class _Subsample(Sketch):
    def _shuffled(self, part: int, like: Array) -> Array:
        keys = draw(WORDS, replaced(self._stream, part=part), self._dim, like)
        return namespace(like).argsort(keys, stable=True)

    def _shrink(self, A: Array) -> Array:
        chosen = self._shuffled(0, A)[: self._size]
        return namespace(A).take(A, chosen, axis=-1) * math.sqrt(self._dim / self._size)

    def _grow(self, Y: Array) -> Array:
        xp = namespace(Y)
        zeros = backend_of(Y).full((*Y.shape[:-1], self._dim - self._size), 0, Y)
        padded = xp.concat([Y * math.sqrt(self._dim / self._size), zeros], axis=-1)
        return xp.take(padded, xp.argsort(self._shuffled(0, Y)), axis=-1)


def _hartley(x: Array) -> Array:
    """The orthogonal, symmetric Hartley transform of a real array's last axis."""
    xp = namespace(x)
    spectrum = xp.fft.fft(xp.astype(x, xp.result_type(x.dtype, xp.complex64)), axis=-1)
    return backend_of(x).cast(xp.real(spectrum) - xp.imag(spectrum), x.dtype) / math.sqrt(
        x.shape[-1]
    )


class _Trigonometric(_Subsample):
    """The shuffle before the transform keeps neighbouring coordinates from aliasing."""

    def _flips(self, like: Array) -> Array:
        bits = draw(WORDS, replaced(self._stream, part=1), self._dim, like) & 1
        return 1 - 2 * backend_of(like).cast(bits, like.dtype)

    def _shrink(self, A: Array) -> Array:
        mixed = namespace(A).take(A, self._shuffled(2, A), axis=-1) * self._flips(A)
        return super()._shrink(by_parts(_hartley, mixed))

    def _grow(self, Y: Array) -> Array:
        xp, mixed = namespace(Y), by_parts(_hartley, super()._grow(Y)) * self._flips(Y)
        return xp.take(mixed, xp.argsort(self._shuffled(2, Y)), axis=-1)


SketchKind: TypeAlias = Literal[
    "auto", "gaussian", "orthonormal", "sparse_sign", "trigonometric", "subsample"
]
KINDS: dict[str, type[Sketch]] = {
    "gaussian": _Gaussian,
    "orthonormal": _Orthonormal,
    "sparse_sign": _SparseSign,
    "trigonometric": _Trigonometric,
    "subsample": _Subsample,
}


def gaussian_of_stream(dim: int, size: int, stream: Stream) -> Sketch:
    return _Gaussian(dim, size, stream)


def gaussian(dim: int, size: int, *, seed: int | None = None) -> Sketch:
    """A sketch of independent normal entries of variance 1 / size.

    Applying it costs O(dim size) for each vector.

    Parameters
    ----------
    dim, size : int
        The length of the vectors that it takes, and of those that it gives.
    seed : int, optional
        Gives the same sketch in every library; None draws a fresh one.

    Returns
    -------
    Sketch
        Of shape (dim, size).

    Raises
    ------
    ValueError
        If a size is not positive.

    Examples
    --------
    >>> import numpy as np
    >>> from torchsketch.sketch import gaussian
    >>> (gaussian(100, 10, seed=0).mT @ np.ones(100)).shape
    (10,)
    """
    return _Gaussian(dim, size, stream_for(seed))


def orthonormal(dim: int, size: int, *, seed: int | None = None) -> Sketch:
    """A sketch of uniformly random orthonormal columns, times sqrt(dim / size).

    Drawing it costs O(dim size^2).

    Parameters
    ----------
    dim, size : int
        The length of the vectors that it takes, and of those that it gives.
    seed : int, optional
        Gives the same sketch in every library; None draws a fresh one.

    Returns
    -------
    Sketch
        Of shape (dim, size).

    Raises
    ------
    ValueError
        Unless 0 < size <= dim.

    Examples
    --------
    >>> import numpy as np
    >>> from torchsketch.sketch import orthonormal
    >>> S = orthonormal(3, 3, seed=0).to_dense()
    >>> np.allclose(S.T @ S, np.eye(3))
    True
    """
    return _Orthonormal(dim, size, stream_for(seed))


def sparse_sign(dim: int, size: int, *, nonzeros: int = 8, seed: int | None = None) -> Sketch:
    """A sketch with a few random signs in each row.

    Applying it costs `nonzeros` additions for each entry of the input, dense or sparse.

    Parameters
    ----------
    dim, size : int
        The length of the vectors that it takes, and of those that it gives.
    nonzeros : int, default 8
        How many entries of each row are +-1 / sqrt(nonzeros). Each is in its own band of columns.
    seed : int, optional
        Gives the same sketch in every library; None draws a fresh one.

    Returns
    -------
    Sketch
        Of shape (dim, size).

    Raises
    ------
    ValueError
        If a size is not positive.

    Examples
    --------
    >>> import numpy as np
    >>> from torchsketch.sketch import sparse_sign
    >>> np.count_nonzero(sparse_sign(3, 20, seed=0).to_dense(), axis=1)
    array([8, 8, 8])
    """
    return _SparseSign(dim, size, stream_for(seed), whole_number("nonzeros", nonzeros, 1))


def trigonometric(dim: int, size: int, *, seed: int | None = None) -> Sketch:
    """A sketch by a shuffle, random signs, a Hartley transform and a subsample.

    Applying it costs O(dim log dim) for each vector.

    Parameters
    ----------
    dim, size : int
        The length of the vectors that it takes, and of those that it gives.
    seed : int, optional
        Gives the same sketch in every library; None draws a fresh one.

    Returns
    -------
    Sketch
        Of shape (dim, size).

    Raises
    ------
    ValueError
        Unless 0 < size <= dim.

    Examples
    --------
    >>> from torchsketch.sketch import trigonometric
    >>> trigonometric(100, 10, seed=0).shape
    (100, 10)
    """
    return _Trigonometric(dim, size, stream_for(seed))


def subsample(dim: int, size: int, *, seed: int | None = None) -> Sketch:
    """A sketch that keeps distinct random coordinates, times sqrt(dim / size).

    It misses any direction that lies in a few other coordinates.

    Parameters
    ----------
    dim, size : int
        The length of the vectors that it takes, and of those that it gives.
    seed : int, optional
        Gives the same sketch in every library; None draws a fresh one.

    Returns
    -------
    Sketch
        Of shape (dim, size).

    Raises
    ------
    ValueError
        Unless 0 < size <= dim.

    Examples
    --------
    >>> import numpy as np
    >>> from torchsketch.sketch import subsample
    >>> subsample(4, 1, seed=0).mT @ np.ones(4)
    array([2.])
    """
    return _Subsample(dim, size, stream_for(seed))
