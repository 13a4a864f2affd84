"""Which singular values or eigenvalues are equal, as far as their rounding errors let us tell.

kernels/factors/gradients.h judges them in the same way.
"""

from __future__ import annotations

import math

from torchsketch._core import Array, Mask, backend_of, matmul, namespace, zeros_like

#: A decomposition with n values errs by at most n plus this many eps of the largest.
TIE_EPS = 8
# To the values, its rounding errors look like this many eps in each entry of the matrix.
_ENTRY_EPS = 4
# Below these shares of the largest, singular values have no digits in single and double precision.
_SINGLE_FLOOR, _DOUBLE_FLOOR = 2.0**-55, 2.0**-480


def _overlaps(vectors: Array) -> Array:
    backend = backend_of(vectors)
    sizes = backend.xp.abs(backend.constant(vectors))
    return matmul(backend.transpose(sizes), sizes)


def value_errors(values: Array, U: Array | None, V: Array, *, are_squares: bool = False) -> Array:
    """Return the rounding error that each of the sorted values may carry, as constants.

    Errors of eps |A| in the entries move value i by up to eps |u_i|' |A| |v_i|. In a graded matrix
    that is far less than eps times the largest value. Without U, the worst one is assumed.
    `are_squares` says that they are eigenvalues, whose range is the square of that of the others.
    """
    backend = backend_of(values)
    xp, values, eps = backend.xp, backend.constant(values), backend.eps(values.dtype)
    sizes, share = xp.abs(values), eps * (values.shape[-1] + TIE_EPS)
    largest = xp.max(sizes, axis=-1, keepdims=True)
    normwise = zeros_like(sizes) + share * largest
    if backend.is_readable(values):
        is_near = xp.abs(sizes[..., 1:] - sizes[..., :-1]) <= normwise[..., 1:]
        if not bool(xp.any(is_near) | xp.any(sizes <= normwise)):
            return normwise
    right = _overlaps(V)
    both = right if U is None else right * (right if U is V else _overlaps(U))
    sensitivity = xp.sum(both * (_ENTRY_EPS * eps * sizes)[..., None, :], axis=-1)
    floor = _SINGLE_FLOOR if backend.is_single(values.dtype) else _DOUBLE_FLOOR
    return xp.minimum(share * sizes + sensitivity + floor ** (1 + are_squares) * largest, normwise)


def reciprocal(x: Array, error: Array) -> Array:
    """Return 1 / x, or 0 where x is within its error or too small to have a reciprocal."""
    xp = namespace(x)
    is_noise = (xp.abs(x) <= error) | (xp.abs(x) < 1 / xp.finfo(x.dtype).max)
    return xp.where(is_noise, zeros_like(x), 1 / xp.where(is_noise, xp.ones_like(x), x))


def over_pairs(values: Array, errors: Array, sign: int) -> Array:
    """Return the reciprocals of values[j] + sign * values[i], at (i, j)."""
    of_pairs = namespace(values).maximum(errors[..., None, :], errors[..., None])
    return reciprocal(values[..., None, :] + sign * values[..., None], of_pairs)


class Ties:
    """The values that equal a neighbour. With `zero_ties`, so do those that are zero.

    In a matrix that is not square, the directions outside the factors count as more zero values.
    """

    def __init__(self, values: Array, errors: Array, zero_ties: bool) -> None:
        backend = backend_of(values)
        xp, values = backend.xp, backend.constant(values)
        self._gaps = xp.abs(values[..., 1:] - values[..., :-1])
        self._pairs = self._gaps <= xp.maximum(errors[..., 1:], errors[..., :-1])
        none = xp.zeros_like(values[..., :1], dtype=xp.bool)
        #: The values whose vectors are not determined.
        self.members: Mask = xp.concat([self._pairs, none], axis=-1) | xp.concat(
            [none, self._pairs], axis=-1
        )
        if zero_ties:
            self.members = self.members | (xp.abs(values) <= errors)

    def nan_for_vectors(self, like: Array) -> Array:
        """Return a row with NaN for each member, and else 0."""
        return _nan_where(self.members, like)[..., None, :]

    def nan_if_unknown(self, values_bar: Array, vectors_bar: Array) -> Array:
        """Return NaN (..., 1, 1) for each item whose gradient the cotangents do not determine.

        That of V f(w) V' needs f' at a tie, which they do not hold. It is known if the loss ignores
        the tied vectors and treats their values alike. If no vector has a cotangent, f may just be
        zero there, and an exact tie gives NaN as it does in torch.
        """
        xp = namespace(values_bar)
        is_used = xp.any(vectors_bar != 0, axis=-2)
        are_told_apart = values_bar[..., 1:] != values_bar[..., :-1]
        is_hidden = (self._gaps == 0) & ~xp.any(is_used, axis=-1, keepdims=True)
        is_unknown = xp.any(self.members & is_used, axis=-1) | xp.any(
            self._pairs & (are_told_apart | is_hidden), axis=-1
        )
        return _nan_where(is_unknown, values_bar)[..., None, None]


def _nan_where(mask: Mask, like: Array) -> Array:
    backend = backend_of(like)
    return backend.xp.where(mask, backend.full((), math.nan, like), backend.full((), 0, like))
