"""Complex matrices as real ones of twice the size.

[[Re A, -Im A], [Im A, Re A]] acts as A does, and has each of its singular values twice. If rounding
puts a cutoff between two such twins, the item is declined.
"""

from __future__ import annotations

from typing import Any

from torchsketch._core import DECLINED, Array, Filter, backend_of, default_rtol, namespace


def embedded(A: Array) -> Array:
    backend, (m, n) = backend_of(A), A.shape[-2:]
    real, imaginary = backend.xp.real(A), backend.xp.imag(A)
    M: Any = backend.empty((*A.shape[:-2], 2 * m, 2 * n), real)
    M[..., :m, :n] = M[..., m:, n:] = real
    M[..., m:, :n], M[..., :m, n:] = imaginary, -imaginary
    return M


def stacked_parts(B: Array) -> Array:
    """[Re B; Im B], on which the embedding acts."""
    xp = namespace(B)
    return xp.concat([xp.real(B), xp.imag(B)], axis=-2)


def joined_parts(stacked: Array, like: Array) -> Array:
    backend, rows = backend_of(like), stacked.shape[-2] // 2
    X = backend.empty((*stacked.shape[:-2], rows, stacked.shape[-1]), like)
    backend.xp.real(X)[...], backend.xp.imag(X)[...] = (
        stacked[..., :rows, :],
        stacked[..., rows:, :],
    )
    return X


def embedded_options(A: Array, options: Filter) -> Filter:
    """The default cutoff is that of A's shape, not the embedding's."""
    if options.ridge is not None or options.has_cutoff:
        return options._replace(rtol=options.completed(A).rtol)
    backend, rtol = backend_of(A), default_rtol(A, options.single)
    return options._replace(rtol=backend.full(A.shape[:-2], rtol, A, backend.real_dtype(A.dtype)))


def halved_rank(rank: Any) -> Array:
    xp = namespace(rank)
    is_split = (rank == DECLINED) | ((rank > 0) & (rank % 2 == 1))
    return xp.where(is_split, xp.full_like(rank, DECLINED), rank // 2)
