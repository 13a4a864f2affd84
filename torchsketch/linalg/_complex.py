"""Small complex matrices on the CPU's real kernels.

[[Re A, -Im A], [Im A, Re A]] acts as A does, and has each of its singular values twice. If rounding
puts a cutoff between two such twins, the item is declined.
"""

from __future__ import annotations

from typing import Any

from torchsketch.backends import Array, Backend, _cpu
from torchsketch.backends._dense_job import DECLINED
from torchsketch.linalg import _kernels
from torchsketch.linalg._cutoff import Filter, default_rtol

# The embedding doubles the work, so beyond this LAPACK is faster.
_MOST_COLUMNS = 48


def serves(backend: Backend, A: Array) -> bool:
    if not backend.is_complex(A) or backend.place(A) != "cpu":
        return False
    return min(A.shape[-2:]) <= _MOST_COLUMNS and _cpu.instruction_set() is not None


def _embedded(backend: Backend, A: Array) -> Array:
    m, n = A.shape[-2:]
    real, imaginary = backend.xp.real(A), backend.xp.imag(A)
    M = backend.empty((*A.shape[:-2], 2 * m, 2 * n), real)
    M[..., :m, :n] = M[..., m:, n:] = real
    M[..., m:, :n], M[..., :m, n:] = imaginary, -imaginary
    return M


def _with_own_default(backend: Backend, A: Array, options: Filter) -> Filter:
    """The default cutoff is that of A's shape, not the embedding's."""
    if options.ridge is not None or options.has_cutoff:
        return options._replace(rtol=options.completed(A).rtol)
    return Filter(rtol=backend.full(A.shape[:-2], default_rtol(A), A, backend.real_dtype(A.dtype)))


def _complex_results(backend: Backend, A: Array, found: Any, columns: int) -> Any:
    if found is None:
        return None
    (stacked, *others, rank), xp, n = found, backend.xp, A.shape[-1]
    X = backend.empty((*A.shape[:-2], n, columns), A)
    xp.real(X)[...], xp.imag(X)[...] = stacked[..., :n, :columns], stacked[..., n:, :columns]
    return [
        X,
        *others,
        xp.where((rank > 0) & (rank % 2 == 1), xp.full_like(rank, DECLINED), rank // 2),
    ]


def pinv(backend: Backend, A: Array, options: Filter) -> Any:
    found = _kernels.pinv(backend, _embedded(backend, A), _with_own_default(backend, A, options))
    return _complex_results(backend, A, found, A.shape[-2])


def lstsq(backend: Backend, A: Array, B: Array, weights: Array, options: Filter) -> Any:
    xp, options = backend.xp, _with_own_default(backend, A, options)
    sides = xp.concat([xp.real(B), xp.imag(B)], axis=-2)
    weights = weights if weights is None else xp.concat([weights, weights], axis=-1)
    found = _kernels.lstsq(backend, _embedded(backend, A), sides, weights, options)
    return _complex_results(backend, A, found, B.shape[-1])
