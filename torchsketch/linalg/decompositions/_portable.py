"""The decompositions by the library's LAPACK, with the signs and the failures of the kernels."""

from __future__ import annotations

from typing import Any

from torchsketch._core import (
    Array,
    Arrays,
    adjoint,
    backend_of,
    from_lower_triangle,
    is_moderate,
    matmul,
    namespace,
    nan_where_not_finite,
    roots_of,
    unit_scale,
    weigh_rows,
)
from torchsketch.backends.native import Factoring
from torchsketch.linalg.decompositions._graded import accurate_eigh, accurate_svd


def _phase(x: Array) -> Array:
    """x / |x|, or 1 for zero."""
    xp = namespace(x)
    x = xp.where(x == 0, xp.ones_like(x), x)
    return x / xp.abs(x)


def leading_places(V: Array) -> Array:
    """The row (..., 1, k) of the first largest entry of each column."""
    xp = namespace(V)
    return xp.argmax(xp.abs(V), axis=-2, keepdims=True)


def with_fixed_phases(V: Array, *others: Array) -> list[Array]:
    """V with the first largest entry of each column positive, and others' columns turned alike."""
    xp = namespace(V)
    turn = xp.conj(_phase(xp.take_along_axis(V, leading_places(V), axis=-2)))
    return [x * turn for x in (V, *others)]


def _qr(A: Array) -> Arrays:
    xp, (Q, R) = namespace(A), backend_of(A).qr(A)
    diagonal = xp.linalg.diagonal(R)  # LAPACK leaves it real.
    signs = _phase(xp.real(diagonal) if backend_of(A).is_complex(A) else diagonal)
    return Q * signs[..., None, :], R * signs[..., None] + 0


def _svd(A: Array) -> Arrays:
    U, S, Vh = backend_of(A).svd(A)
    V, U = with_fixed_phases(adjoint(Vh), U)
    return U, S, adjoint(V)


def _eigh(A: Array) -> Arrays:
    values, V = accurate_eigh(A)
    return values, *with_fixed_phases(V)


def _polar(A: Array, proper: bool) -> Arrays:
    backend = backend_of(A)
    xp, (U, S, Vh) = backend.xp, accurate_svd(A)
    if proper:
        (determinant,) = backend.factorized(lambda x: [xp.linalg.det(x)], matmul(U, Vh))
        signs = xp.concat([xp.ones_like(S[..., 1:]), _phase(determinant)[..., None]], axis=-1)
        U, S = U * signs[..., None, :], S * signs
    return matmul(U, Vh), adjoint(Vh), S


def _null_vector(A: Array) -> Arrays:
    backend, (*batch, m, n) = backend_of(A), A.shape
    if m > n:
        A = backend.triangle(A)
    elif m < n:
        A = backend.xp.concat([A, backend.full((*batch, n - m, n), 0, A)], axis=-2)
    _, S, Vh = backend.svd(A)
    (V,) = with_fixed_phases(adjoint(Vh))
    return V[..., -1], V, S


def _of_finite(operation: Factoring, A: Array, is_whole: bool) -> tuple[Arrays, int]:
    """The results, and the place among them of the one that scales with A."""
    backend = backend_of(A)
    if operation is Factoring.QR:
        return _qr(A), 1
    if operation is Factoring.EIGH:
        return _eigh(A), 0
    if operation is Factoring.SVD and not is_whole:
        return backend.factorized(lambda x: [backend.xp.linalg.svdvals(x)], A), 0
    if operation is Factoring.SVD:
        return _svd(A), 1
    is_vector = operation is Factoring.NULL_VECTOR
    found = _null_vector(A) if is_vector else _polar(A, operation is Factoring.ROTATION)
    return found if is_whole else found[:1], 2


def _sparing_the_diagonal(A: Array, scale: Array) -> Array:
    """Return a larger scale for each item whose least diagonal entry would be nearly subnormal."""
    backend = backend_of(A)
    xp, limits = backend.xp, backend.xp.finfo(scale.dtype)
    least = xp.min(xp.abs(xp.linalg.diagonal(A)), axis=-1)[..., None, None]
    is_at_risk = (least > 0) & (least * scale < limits.smallest_normal / limits.eps)
    most = 2.0 ** (112 if backend.is_single(A.dtype) else 1000)
    return xp.where(is_at_risk & (scale < 1), xp.minimum(scale * most, xp.ones_like(scale)), scale)


def by_library(operation: Factoring, A: Array, weights: Array | None, is_whole: bool) -> Arrays:
    """What FactorRequest describes, for a batch and a matrix that are not empty."""
    backend = backend_of(A)
    xp, is_qr = backend.xp, operation is Factoring.QR
    with backend.quietly():
        if weights is None and is_moderate(A):
            return _of_finite(operation, A, is_whole)[0]
        A = from_lower_triangle(A) if operation is Factoring.EIGH else A
        unit: Any = 1
        if weights is not None:
            roots: Any = roots_of(weights)
            unit = unit_scale(roots, -1) / 2
            A = weigh_rows(A, roots * unit)
        scale = unit_scale(A, -2 if is_qr else (-2, -1))
        if operation is Factoring.EIGH:
            scale = _sparing_the_diagonal(A, scale)
        failed = xp.sum(nan_where_not_finite(scale), axis=(-2, -1), keepdims=True)
        found, place = _of_finite(
            operation, xp.where(failed == 0, A * scale, xp.zeros_like(A)), is_whole
        )
        found = [x + (failed if x.ndim == A.ndim else failed[..., 0]) for x in found]
        if place < len(found):
            found[place] = found[place] / scale if is_qr else found[place] / scale[..., 0] / unit
        return found
