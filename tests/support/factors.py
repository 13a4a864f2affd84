"""What each decomposition promises, checked in double precision against the matrix alone."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from torchsketch import eigh, nearest_orthogonal, null_vector, procrustes, qr, svd, svdvals

from .matrices import H, double, eps

# LAPACK's SVD, which is the oracle and the portable path, neglects couplings of this many eps.
_LAPACK_EPS = 50


def assert_orthonormal(Q, dtype, n=None):
    is_double, size = np.finfo(dtype).bits == 64, Q.shape[-1]
    Q = Q.astype(np.result_type(Q, np.longdouble)) if is_double and size < 64 else double(Q)
    assert np.abs(H(Q) @ Q - np.eye(size)).max() <= 10 * (n or size) * eps(dtype)


def assert_signed(V):
    """Some entry of each column that is largest, up to rounding, is real and positive."""
    assert_allclose(V.real.max(axis=-2), np.abs(V).max(axis=-2), rtol=1e-5)


def _shortened(A):
    """The triangle of a very long A, in long double. LAPACK's long sums are too rough."""
    T = A if A.shape[-2] >= A.shape[-1] else H(A)
    if T.shape[-2] < 100 * T.shape[-1]:
        return A
    T, rows = T.astype(np.result_type(T, np.longdouble)), []
    for k in range(T.shape[-1]):
        length = np.sqrt(np.sum(np.abs(T[..., k : k + 1]) ** 2, axis=-2, keepdims=True))
        q = T[..., k : k + 1] / np.where(length > 0, length, 1)
        rows.append(H(q) @ T)
        T = T - q * rows[-1]
    return np.concatenate(rows, axis=-2).astype(A.dtype)


class _Scaled:
    """Matrices in double precision, times the power of two that brings each near 1."""

    def __init__(self, A):
        _, exponent = np.frexp(np.abs(double(A)).max(axis=(-2, -1), keepdims=True))
        self._halves = 2.0 ** (-exponent // 2), 2.0 ** (-exponent - -exponent // 2)
        self.A, size = self.like_A(A), min(A.shape[-2:])
        self.sigma = np.linalg.svd(_shortened(self.A), compute_uv=False)
        # Results that are subnormal have lost digits in being stored.
        spacing = self.like_A(np.finfo(A.dtype).smallest_subnormal)[..., 0, 0]
        rounding = eps(A.dtype) * np.linalg.norm(self.sigma, axis=-1)
        self.bound = (10 * size + _LAPACK_EPS) * rounding + size * spacing

    def like_A(self, x):
        return double(x) * self._halves[0] * self._halves[1]

    def assert_small(self, misfit):
        axes = tuple(range(self.bound.ndim, misfit.ndim))
        assert (np.sqrt(np.sum(np.abs(misfit) ** 2, axis=axes)) <= self.bound).all()


def _check_svdvals(A, S):
    scaled = _Scaled(A)
    scaled.assert_small(scaled.like_A(S[..., None, :])[..., 0, :] - scaled.sigma)
    assert (np.diff(S) <= 0).all()
    assert (S >= 0).all()


def _check_svd(A, U, S, Vh):
    scaled = _Scaled(A)
    scaled.assert_small(U * scaled.like_A(S[..., None, :]) @ Vh - scaled.A)
    _check_svdvals(A, S)
    assert_orthonormal(U, A.dtype)
    assert_orthonormal(H(Vh), A.dtype)
    assert_signed(H(Vh))


def _check_eigh(A, values, V):
    below = np.tril(A, -1)
    scaled = _Scaled(below + H(below) + np.triu(np.tril(A)).real)
    scaled.assert_small(V * scaled.like_A(values[..., None, :]) @ H(V) - scaled.A)
    assert (values[..., 1:] >= values[..., :-1]).all()
    assert_orthonormal(V, A.dtype)
    assert_signed(V)


def _check_qr(A, Q, R):
    scaled, diagonal = _Scaled(A), np.diagonal(R, 0, -2, -1)
    scaled.assert_small(Q @ scaled.like_A(R) - scaled.A)
    assert_array_equal(R, np.triu(R))
    assert_array_equal(diagonal, np.abs(diagonal))
    assert_orthonormal(Q, A.dtype)


def _check_null_vector(A, x):
    scaled, (m, n), x = _Scaled(A), A.shape[-2:], x[..., None]
    least = scaled.sigma[..., -1] * (m >= n)
    scaled.assert_small(np.linalg.norm(scaled.A @ x, axis=(-2, -1)) - least)
    assert_orthonormal(x, A.dtype, min(m + 1, n))
    assert_signed(x)


def _check_polar(A, Q, proper=False):
    """No matrix of its kind has a larger inner product with A."""
    scaled = _Scaled(A)
    best = scaled.sigma.sum(axis=-1)
    if proper:
        assert_allclose(np.linalg.det(double(Q)), 1, atol=10 * A.shape[-1] * eps(A.dtype))
        with np.errstate(divide="ignore"):
            best = best - 2 * scaled.sigma[..., -1] * (np.linalg.slogdet(scaled.A)[0] < 0)
    reached = np.sum(Q.conj() * scaled.A, axis=(-2, -1))
    scaled.assert_small((best - reached) / min(A.shape[-2:]) ** 0.5)
    assert_orthonormal(Q if A.shape[-2] >= A.shape[-1] else H(Q), A.dtype)


def _check_procrustes(A, Q, proper=False):
    """The points are moved onto themselves with their coordinates in reverse."""
    points = _Scaled(A).A
    _check_polar((H(points) @ points[..., ::-1]).astype(A.dtype), Q, proper)


def _reversing(A, proper=False):
    backwards = A[..., list(range(A.shape[-1]))[::-1]]
    return procrustes(A, backwards, proper=proper)


def _is_real_and_square(dtype, m, n):
    return m == n and np.dtype(dtype).kind == "f"


class Promise(NamedTuple):
    function: Callable
    #: Takes A and the results.
    check: Callable
    #: Takes the dtype, m and n.
    takes: Callable = lambda dtype, m, n: True

    def run(self, library, A):
        results = library.call(self.function, A)
        return results if isinstance(results, tuple) else (results,)


PROMISES = {
    "svd": Promise(svd, _check_svd),
    "svdvals": Promise(svdvals, _check_svdvals),
    "eigh": Promise(eigh, _check_eigh, lambda dtype, m, n: m == n),
    "qr": Promise(qr, _check_qr),
    "null_vector": Promise(null_vector, _check_null_vector),
    "polar": Promise(nearest_orthogonal, _check_polar),
    "rotation": Promise(
        partial(nearest_orthogonal, proper=True),
        partial(_check_polar, proper=True),
        _is_real_and_square,
    ),
    "procrustes": Promise(_reversing, _check_procrustes, lambda dtype, m, n: n < 300),
    "proper procrustes": Promise(
        partial(_reversing, proper=True),
        partial(_check_procrustes, proper=True),
        _is_real_and_square,
    ),
}
