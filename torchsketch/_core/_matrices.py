"""Matrix notation for the formulas, on any library's arrays."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

from torchsketch._core._dispatch import backend_of
from torchsketch._core._types import Array


def namespace(x: Array) -> Any:
    return backend_of(x).xp


def adjoint(A: Array) -> Array:
    """Return the conjugate transpose, written A' in comments and docs."""
    backend = backend_of(A)
    transposed = backend.transpose(A)
    return backend.xp.conj(transposed) if backend.is_complex(A) else transposed


def matmul(first: Array, *others: Array) -> Array:
    """The product from left to right. Unlike `@`, autocast and TF32 do not lower its precision."""
    backend = backend_of(first)
    for other in others:
        first = backend.matmul(first, other)
    return first


def adjoint_times(A: Array, B: Array) -> Array:
    """A'B."""
    return matmul(adjoint(A), B)


def outside_of(Q: Array, B: Array) -> Array:
    """B less its part in the span of the orthonormal columns Q."""
    return B - matmul(Q, adjoint_times(Q, B))


def identity(size: int, like: Array) -> Array:
    backend = backend_of(like)
    return backend.xp.eye(size, dtype=like.dtype, device=backend.device(like))


def squared_magnitude(x: Array) -> Array:
    """|x|^2, which unlike abs(x) ** 2 has every derivative at zero."""
    backend = backend_of(x)
    return backend.xp.real(x * backend.xp.conj(x)) if backend.is_complex(x) else x * x


def nan_where_not_finite(x: Array) -> Array:
    """Zeros, but NaN where `x` is NaN or inf. Adding it passes an item's failure on."""
    return 0 * x


def zeros_like(x: Array) -> Array:
    return namespace(x).zeros_like(x)


def unit_scale(x: Array, axis: int | tuple[int, ...] = (-2, -1)) -> Array:
    """The power of two that brings the largest entry along `axis` near 1, with `axis` kept.

    It is a constant to autograd, 1 where all entries are zero, and NaN where any is not finite.
    """
    backend = backend_of(x)
    xp, x = backend.xp, backend.constant(x)
    if 0 in x.shape:
        return xp.sum(xp.abs(x), axis=axis, keepdims=True) + 1
    with backend.quietly():
        if backend.is_complex(x):
            peak = xp.max(xp.abs(x), axis=axis, keepdims=True)
        else:
            peak = xp.max(x, axis=axis, keepdims=True)
            peak = xp.maximum(peak, -xp.min(x, axis=axis, keepdims=True))
        limit = 126.0 if backend.is_single(x.dtype) else 1022.0
        exponent = xp.floor(xp.log2(xp.where(peak == 0, xp.ones_like(peak), peak)))
        # Not xp.clip, which for some libraries indexes by a mask and so waits for the device.
        bound = xp.full_like(exponent, limit)
        exponent = xp.minimum(xp.maximum(exponent, -bound), bound)
        return 2.0**-exponent + nan_where_not_finite(peak)


def norm(x: Array, axis: int | tuple[int, ...] = (-2, -1)) -> Array:
    """Return the Euclidean or Frobenius norm, safe from overflow, with a zero gradient at zero."""
    backend = backend_of(x)
    xp, scale = backend.xp, unit_scale(x, axis)
    with backend.quietly():
        squares = xp.sum(squared_magnitude(x * scale), axis=axis)
        root = xp.sqrt(xp.where(squares == 0, xp.ones_like(squares), squares))
        return xp.where(squares == 0, xp.zeros_like(root), root) / xp.reshape(scale, root.shape)


def divided(x: Array, divisor: Array) -> Array:
    """x over a real divisor. Complex division takes its reciprocal, which may overflow."""
    if not backend_of(x).is_complex(x):
        return x / divisor
    scale = unit_scale(divisor[..., None], -1)[..., 0]
    return x * scale / (divisor * scale)


def by_parts(function: Callable[[Array], Array], x: Array) -> Array:
    """Extends a real linear map to complex arrays."""
    backend = backend_of(x)
    if not backend.is_complex(x):
        return function(x)
    real, imaginary = (
        backend.cast(function(f(x)), x.dtype) for f in (backend.xp.real, backend.xp.imag)
    )
    return real + 1j * imaginary


def hermitian_sum(E: Array) -> Array:
    return E + adjoint(E)


def from_lower_triangle(A: Array) -> Array:
    """Return the Hermitian matrix with this lower triangle."""
    backend = backend_of(A)
    xp = backend.xp
    below, diagonal = xp.tril(A, k=-1), xp.triu(xp.tril(A))
    with backend.quietly():
        return hermitian_sum(below) + (xp.real(diagonal) if backend.is_complex(A) else diagonal)


def real_inner(A: Array, B: Array, axis: int | tuple[int, ...] = (-2, -1)) -> Array:
    """Re sum(conj(A) * B)."""
    backend = backend_of(A)
    xp = backend.xp
    return xp.sum(xp.real(xp.conj(A) * B) if backend.is_complex(A) else A * B, axis=axis)


def total(*terms: Array | None) -> Any:
    """Return the sum of the terms that are not None, or None."""
    present = [term for term in terms if term is not None]
    return functools.reduce(operator.add, present) if present else None


def relative_error(x: Array, reference: Array) -> Array:
    xp, size = namespace(x), norm(reference)
    return norm(x - reference) / xp.where(size == 0, xp.ones_like(size), size)


def variation(x: Array) -> Array:
    """Zero, with the derivatives of `x`."""
    return x - backend_of(x).constant(x)


def finite_constant(A: Array) -> Array:
    """A without derivatives, and with zeros for items on which a factorization could fail."""
    backend = backend_of(A)
    xp, A = backend.xp, backend.constant(A)
    with backend.quietly():
        if backend.is_readable(A) and bool(xp.isfinite(xp.sum(A))):
            return A
    return xp.where(xp.isnan(unit_scale(A)), xp.zeros_like(A), A)


def is_moderate(A: Array) -> bool:
    """Whether one pass shows that A is one finite matrix, whose scale gives LAPACK no trouble."""
    backend = backend_of(A)
    return A.ndim == 2 and backend.is_readable(A) and 1e-12 < backend.plain_norm(A) < 1e12


def selection(indices: Array, size: int, like: Array) -> Array:
    """Return the columns `indices` (..., k) of the identity, in the dtype of `like`."""
    backend = backend_of(like)
    places = backend.xp.arange(size, device=backend.device(like))[:, None]
    return backend.cast(places == indices[..., None, :], like.dtype)


def complement(projector: Array) -> Array:
    return identity(projector.shape[-1], projector) - projector


def count_of(mask: Array) -> Array:
    xp = namespace(mask)
    return xp.sum(xp.astype(mask, xp.int64), axis=-1)


def take_columns(A: Array, indices: Array) -> Array:
    xp = backend_of(A).xp
    places = xp.broadcast_to(indices[..., None, :], (*A.shape[:-1], indices.shape[-1]))
    return xp.take_along_axis(A, places, axis=-1)
