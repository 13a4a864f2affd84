"""First derivatives of least squares in NumPy, by either of two independent solvers.

A solver takes a tall T of full rank, weights, a ridge and two sides. With S = (T'WT + ridge)^-1,
it gives x = S T'W L, r = L - T x, z = S s and p = T z.
"""

import mpmath
import numpy as np
import scipy.linalg

from .matrices import H, double


def by_sorted_qr(T, weights, ridge, L, s, shift=0):
    """Householder QR with sorted rows, in the precision of T, with r and p taken from Q."""
    T, s = np.roll(T, shift, 1), np.roll(s, shift, 0)
    (m, n), roots = T.shape, np.sqrt(weights)[:, None]
    M = np.concatenate([roots * T, np.sqrt(ridge) * np.eye(n, dtype=T.dtype)])
    order = np.argsort(-np.abs(M).max(axis=1), kind="stable")
    Q, R = scipy.linalg.qr(M[order])
    Q, R = Q[np.argsort(order)][:m], R[:n]
    c, y = H(Q) @ (roots * L), scipy.linalg.solve_triangular(R, s, trans="C")
    x, z = (np.roll(scipy.linalg.solve_triangular(R, v), -shift, 0) for v in (c[:n], y))
    return x, Q[:, n:] @ c[n:] / roots, z, Q[:, :n] @ y / roots


def exactly(T, weights, ridge, L, s):
    """Double precision serves single. Double takes the normal equations in 80 digits."""
    if np.finfo(T.dtype).bits == 32:
        return by_sorted_qr(*map(double, (T, weights, ridge, L, s)))
    with mpmath.workdps(80):
        exact = np.frompyfunc(mpmath.mpmathify, 1, 1)
        dtype, (T, L, s) = double(T).dtype, (exact(double(v)) for v in (T, L, s))
        TW = H(T) * exact(double(weights))
        gram = TW @ T + mpmath.mpf(float(ridge)) * np.eye(len(s), dtype=int)
        S = np.array((mpmath.matrix(gram.tolist()) ** -1).tolist())
        x, z = S @ (TW @ L), S @ s
        return [v.astype(dtype) for v in (x, L - T @ x, z, T @ z)]


def gradients(solver, A, B, weights, ridge, cotangent):
    """In A, B, the ridge and the weights. Only a tall system takes weights other than 1."""
    wide = A.shape[0] < A.shape[1]
    T, L, s = (H(A), cotangent, B) if wide else (A, B, cotangent)
    w = np.ones(len(T), weights.dtype) if wide else weights
    x, r, z, p = solver(T, w, ridge, L, s)
    T_bar = w[:, None] * (r @ H(z) - p @ H(x))
    ridge_bar, weights_bar = -np.sum(x.conj() * z).real, np.sum(r.conj() * p, axis=1).real
    return (H(T_bar), x, ridge_bar) if wide else (T_bar, w[:, None] * p, ridge_bar, weights_bar)


def tangent(solver, A, B, weights, ridge, dA, dB):
    """Of the solution."""
    if A.shape[0] < A.shape[1]:
        T, ones = H(A), np.ones(A.shape[1], weights.dtype)
        _, _, z, x = solver(T, ones, ridge, np.zeros((len(T), B.shape[1]), B.dtype), B)
        _, r, _, p = solver(T, ones, ridge, H(dA) @ z, dB - dA @ x)
        return r + p
    x, r, _, _ = solver(A, weights, ridge, B, np.zeros((A.shape[1], B.shape[1]), B.dtype))
    dx, _, dz, _ = solver(A, weights, ridge, dB - dA @ x, H(dA) @ (weights[:, None] * r))
    return dx + dz
