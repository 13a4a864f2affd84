"""Small eigenvalues and singular values of graded matrices, from the library's LAPACK.

LAPACK errs by eps times the largest value. If only the scale of the variables makes a value small,
the entries fix it far better than that. The kernels keep those digits by Jacobi's method, whose
many small steps would be slow as array operations.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from torchsketch._core import (
    Array,
    Arrays,
    Items,
    Mask,
    adjoint,
    backend_of,
    count_of,
    divided,
    from_lower_triangle,
    matmul,
    norm,
    outside_of,
    replace_items,
    take_columns,
)

# The vectors of one round are orthogonal to eps times the ratio of its values. What projections
# leave for that reason must stay far below the values of the next round.
_MOST_ROUND_RATIO = 2.0**18


def _graded_svd(G: Array, ratio: float, floor: Array) -> tuple[Array, Array]:
    """Return the left singular vectors and the values of a G with graded rows that is not tall.

    Each round takes an SVD, accepts the values within `ratio` of the largest, and projects their
    vectors out of G. A vector is computed as G v, so each row stays accurate on its own scale.
    Once all values that are left are below the `floor`, they count as zero.
    """
    backend, size = backend_of(G), G.shape[-2]
    xp, places = backend.xp, backend.xp.arange(size, device=backend.device(G))
    U, values = xp.zeros_like(G[..., :size]), xp.zeros_like(xp.abs(G[..., 0]))
    accepted, ratio = backend.full(G.shape[:-2], 0, G, places.dtype), min(ratio, _MOST_ROUND_RATIO)
    while True:
        _, sigma, Vh = backend.svd(G)
        shifted = xp.maximum(places - accepted[..., None], xp.zeros_like(places))
        V, sigma = take_columns(adjoint(Vh), shifted), xp.take_along_axis(sigma, shifted, axis=-1)
        sigma = replace_items(sigma, sigma[..., 0] <= floor, 0)
        is_new = (places >= accepted[..., None]) & ~(sigma * ratio < sigma[..., :1])
        divisors = xp.where(sigma > 0, sigma, xp.ones_like(sigma))[..., None, :]
        U = xp.where(is_new[..., None, :], divided(matmul(G, V), divisors), U)
        values, accepted = xp.where(is_new, sigma, values), accepted + count_of(is_new)
        if bool(xp.all(accepted == size)):
            return backend.qr(U)[0], values
        G = _projected_out(U, replace_items(G, accepted == size, 0))


def _projected_out(U: Array, G: Array) -> Array:
    """Return G without its part in the span of U.

    One projection leaves eps of the large rows, which may exceed the small ones. So it repeats.
    """
    xp, before = backend_of(G).xp, norm(G)
    while True:
        G = outside_of(U, G)
        after = norm(G)
        if not bool(xp.any(after < before / 2)):
            return G
        before = after


def _for_graded_items(
    sizes: Array,
    ratio: float,
    A: Array,
    plain: Callable[[Array], Arrays],
    graded: Callable[[Array, float], Arrays],
) -> Arrays:
    """Return `plain` of each item whose `sizes` are within `ratio`, and `graded` of the others.

    Those in single precision are widened, which allows a far larger ratio.
    """
    backend = backend_of(A)
    xp, wide = backend.xp, backend.widened(A.dtype, A)
    least, largest = xp.min(sizes, axis=-1), xp.max(sizes, axis=-1)
    is_graded: Mask = (least >= 0) & (largest > ratio * least)
    if not bool(xp.any(is_graded)):
        return plain(A)
    items, ratio = Items(is_graded), ratio * backend.eps(A.dtype) / backend.eps(wide)
    chosen = backend.cast(items.of(A), wide)
    widening_suffices = bool(xp.all(~is_graded | (largest / ratio <= least)))
    results = [
        backend.cast(x, A.dtype if backend.is_complex(x) else sizes.dtype)
        for x in (plain(chosen) if widening_suffices else graded(chosen, ratio))
    ]
    others = [None] * len(results) if items.are_all else plain(replace_items(A, is_graded, 0))
    return [items.merged(x, part) for x, part in zip(others, results, strict=True)]


def _harmless_loss(A: Array) -> float:
    """Return how many times eps a result may lose, and still be well within n eps."""
    return max(A.shape[-1] / 4, 2)


def _plain_eigh(A: Array) -> Arrays:
    return tuple(backend_of(A).factorized(backend_of(A).xp.linalg.eigh, A))


def _graded_eigh(A: Array, ratio: float) -> Arrays:
    """Return the eigenvalues and vectors of a graded matrix from an SVD.

    With A = D C D and C = V diag(w) V', the values are those of D V diag(w)^1/2, squared.
    """
    backend = backend_of(A)
    xp, roots = backend.xp, backend.xp.sqrt(backend.xp.abs(backend.xp.linalg.diagonal(A)))
    A, divisors = from_lower_triangle(A), xp.where(roots > 0, roots, xp.ones_like(roots))
    C = A / divisors[..., None] / divisors[..., None, :]
    # No entry of a semidefinite C is above 1, or other than 0 beside a zero on the diagonal.
    bounds = 2 * xp.sign(roots[..., None] * xp.sign(roots[..., None, :]))
    is_bounded = xp.all(xp.abs(C) <= bounds, axis=(-2, -1))
    w, V = _plain_eigh(replace_items(C, ~is_bounded, 0))
    noise = A.shape[-1] * backend.eps(A.dtype) * w[..., -1]
    is_indefinite = ~is_bounded | (w[..., 0] < -noise)
    G = roots[..., None] * V * xp.sqrt(xp.maximum(w, xp.zeros_like(w)))[..., None, :]
    floor = backend.eps(A.dtype) * xp.min(xp.where(roots > 0, roots, math.inf + roots), axis=-1)
    U, sigma = _graded_svd(replace_items(G, is_indefinite, 0), ratio, floor)
    results = xp.flip(sigma * sigma, axis=-1), xp.flip(U, axis=-1)
    if not bool(xp.any(is_indefinite)):
        return results
    pairs = zip(results, _plain_eigh(A), strict=True)
    return [replace_items(x, is_indefinite, plain) for x, plain in pairs]


def accurate_eigh(A: Array) -> Arrays:
    """Return the ascending eigenvalues, and the vectors, for the lower triangle of A."""
    backend = backend_of(A)
    diagonal = backend.xp.linalg.diagonal(A)
    sizes = backend.xp.real(diagonal) if backend.is_complex(A) else diagonal
    return _for_graded_items(sizes, _harmless_loss(A), A, _plain_eigh, _graded_eigh)


def _svd_of_graded_columns(A: Array, ratio: float) -> Arrays:
    backend = backend_of(A)
    V, sigma = _graded_svd(adjoint(A), ratio, backend.eps(A.dtype) ** 2 * norm(A))
    xp, (U, R) = backend.xp, backend.qr(matmul(A, V))
    diagonal = xp.linalg.diagonal(R)  # LAPACK leaves it real.
    is_negative = (xp.real(diagonal) if backend.is_complex(A) else diagonal) < 0
    return xp.where(is_negative[..., None, :], -U, U), sigma, adjoint(V)


def accurate_svd(A: Array) -> Arrays:
    """Return U, the singular values and V', for an A that is not wide.

    Its polar factor errs by eps times the root of the ratio of its columns, which is all that
    Procrustes' problem needs.
    """
    ratio = _harmless_loss(A) ** 2
    return _for_graded_items(norm(A, -2), ratio, A, backend_of(A).svd, _svd_of_graded_columns)
