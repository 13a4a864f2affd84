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
    # The SVD's own error is above 10 eps. Near condition 1, the normal equations correct that.
    is_mild = (
        kept.all(axis=-1)
        & (s[..., -1] > s[..., 0] / 3)
        & (s[..., 0] < 1e100)
        & (s[..., 0] > 1e-100)
    )
    if not is_mild.any():
        return X
    (T, Y, V), ridge = (
        (A, X, H(Vh)) if A.shape[-2] >= A.shape[-1] else (H(A), H(X), U),
        np.asarray(ridge)[..., None, None],
    )
    with np.errstate(all="ignore"):
        change = V * (gains / s)[..., None, :] @ H(V) @ (H(T) - H(T) @ T @ Y - ridge * Y)
    return X + np.where(is_mild[..., None, None], change if T is A else H(change), 0)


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
