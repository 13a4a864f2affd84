"""Test matrices, and oracles that use LAPACK in double precision."""

import numpy as np

REAL = [np.float32, np.float64]
FLOATING = [*REAL, np.complex64, np.complex128]


def eps(dtype):
    return float(np.finfo(dtype).eps)


def double(x):
    return x.astype(np.result_type(x, np.float64))


def H(A):
    return A.swapaxes(-1, -2).conj()


def gaussian(rng, shape, dtype=np.float64):
    x = rng.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        x = x + 1j * rng.standard_normal(shape)
    return np.asarray(x).astype(dtype)


def with_spectrum(rng, batch, m, n, sigma, dtype=np.float64):
    """Random matrices with these nonzero singular values."""
    sigma, wide = np.asarray(sigma, float), np.result_type(dtype, np.float64)
    U = np.linalg.qr(gaussian(rng, (*batch, m, sigma.shape[-1]), wide)).Q
    V = np.linalg.qr(gaussian(rng, (*batch, n, sigma.shape[-1]), wide)).Q
    return ((U * sigma[..., None, :]) @ H(V)).astype(dtype)


def of_rank(rng, batch, m, n, rank, dtype=np.float64, condition=10):
    return with_spectrum(rng, batch, m, n, np.geomspace(1, 1 / condition, rank), dtype)


def truncated_pinv(A, rank, ridge=0.0):
    """The inverse of the leading `rank` singular triplets of each item."""
    U, s, Vh = np.linalg.svd(double(A), full_matrices=False)
    kept = np.arange(s.shape[-1]) < np.asarray(rank)[..., None]
    gains = np.where(kept, s, 0) / np.where(kept, s**2 + np.asarray(ridge)[..., None], 1)
    X = (H(Vh) * gains[..., None, :]) @ H(U)
    if not s.size or double(A).dtype != A.dtype:
        return X
    # The SVD's own error is above 10 eps, so double precision needs a better oracle.
    most = int(np.max(rank))
    is_small = A.shape[-1] * A.shape[-2] * most < 250_000
    least = np.min(np.where(kept, s, np.inf), axis=-1)
    is_mild = (s[..., 0] < least * (100 if is_small else 4)) & (least > 1e-70) & (least < 1e70)
    if not is_mild.any():
        return X
    T, V = (A, H(Vh)) if A.shape[-2] >= A.shape[-1] else (H(A), U)
    precise = T.astype(np.result_type(T, np.longdouble)) if is_small else T
    with np.errstate(all="ignore"):
        V, s = V[..., :most], np.where(kept, s, np.inf)[..., :most]
        better = _by_normal_equations(precise, V, s, ridge).astype(X.dtype)
    return np.where(is_mild[..., None, None], better if T is A else H(better), X)


def _by_normal_equations(T, V, s, ridge):
    """In the span of V after one power step, where they are nearly diagonal. `s` is inf if cut."""
    ridge, squares = np.asarray(ridge)[..., None, None], s[..., None, :] ** 2
    V = H(T) @ (T @ V) / squares
    image, guess = T @ V, np.eye(s.shape[-1]) / (squares + ridge)
    inverse = guess + guess @ (np.eye(s.shape[-1]) - (H(image) @ image + ridge * H(V) @ V) @ guess)
    return V @ inverse @ H(image)


def worst_error(actual, expected, axis=(-2, -1)):
    """The largest relative Frobenius error of any item."""
    assert actual.shape == expected.shape
    peak = np.max(np.abs(expected), axis=axis, keepdims=True, initial=0)
    peak = np.where(peak == 0, 1, double(peak))
    size = np.linalg.norm(expected / peak, axis=axis)
    errors = np.linalg.norm((double(actual) - expected) / peak, axis=axis)
    return np.max(errors / np.where(size == 0, 1, size), initial=0)


def tolerance(dtype, condition):
    """The accuracy that the library promises."""
    return 10 * eps(dtype) * condition
