"""`numpy.linalg`, with our solvers behind its signatures. Its other names are here unchanged.

NumPy's own docstrings describe the arguments, results and errors, and these say what differs. Like
NumPy, they compute float32 input in float64.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import linalg as _library

from torchsketch import linalg
from torchsketch._core import HostArray
from torchsketch.compat._host import fitted, is_cutoff, served, served_system, with_singular_values
from torchsketch.compat._reentry import standing_in

__all__ = ["eigh", "lstsq", "matrix_rank", "pinv", "qr", "svd", "svdvals"]

_ABSENT: Any = getattr(np, "_NoValue", object())
# NumPy does not export the types of its results.
_RESULTS: Any = [type(f(np.ones((1, 1)))) for f in (np.linalg.svd, np.linalg.eigh, np.linalg.qr)]
_SVD, _EIGH, _QR = _RESULTS


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_library, name)


def _double(A: HostArray) -> HostArray:
    return A.astype(np.result_type(A, np.float64), copy=False)


def _like(A: HostArray, x: HostArray) -> HostArray:
    """In the precision of A."""
    return x.astype(A.dtype if x.dtype.kind == "c" else A.real.dtype, copy=False)


@standing_in(_library)
def pinv(a: Any, rcond: Any = None, hermitian: bool = False, *, rtol: Any = _ABSENT) -> Any:
    """As ``numpy.linalg.pinv``, whose default cutoff is 1e-15."""
    A, cutoff = served(a), 1e-15 if rcond is None else rcond
    if A is not None and rtol is not _ABSENT:
        cutoff = max(A.shape[-2:]) * np.finfo(A.dtype).eps if rtol is None else rtol
        if rcond is not None:  # NumPy refuses the two together.
            cutoff = None
    if A is None or not is_cutoff(cutoff) or (hermitian and A.shape[-1] != A.shape[-2]):
        given = ({} if rcond is None else {"rcond": rcond}) | (
            {} if rtol is _ABSENT else {"rtol": rtol}
        )
        return _library.pinv(a, hermitian=hermitian, **given)
    return _like(A, linalg.pinv(_double(A), rtol=cutoff, hermitian=bool(hermitian)))


@standing_in(_library)
def lstsq(a: Any, b: Any, rcond: Any = None) -> tuple[Any, ...]:
    """As ``numpy.linalg.lstsq``. The singular values are computed when they are first read."""
    system = served_system(a, b)
    if system is None or not (rcond is None or is_cutoff(rcond) or rcond == -1):
        return _library.lstsq(a, b, rcond=rcond)
    A, B = system
    cutoff = max(A.shape) * np.finfo(float).eps if rcond is None else rcond
    x, squares, rank = fitted(wide := _double(A), _double(B), cutoff)
    x, squares = _like(A, x), _like(A, np.empty(0) if squares is None else squares)
    first = x[:, 0] if np.ndim(b) == 1 else x, squares, np.int32(rank)
    return with_singular_values(first, wide, squares.dtype)


@standing_in(_library)
def svd(
    a: Any, full_matrices: bool = True, compute_uv: bool = True, hermitian: bool = False
) -> Any:
    """As ``numpy.linalg.svd``, but for the signs of the vectors."""
    if (A := served(a)) is None or hermitian:
        return _library.svd(a, full_matrices, compute_uv, hermitian)  # type: ignore[call-overload]
    if not compute_uv:
        return _like(A, linalg.svdvals(_double(A)))
    return _SVD(*(_like(A, x) for x in linalg.svd(_double(A), full_matrices=bool(full_matrices))))


def svdvals(x: Any, /) -> Any:
    """As ``numpy.linalg.svdvals``."""
    return svd(x, compute_uv=False)


@standing_in(_library)
def eigh(a: Any, UPLO: Any = "L") -> Any:
    """As ``numpy.linalg.eigh``, but for the signs of the vectors."""
    if (A := served(a)) is None or A.shape[-1] != A.shape[-2] or UPLO not in ("L", "U", "l", "u"):
        return _library.eigh(a, UPLO)
    lower = A if UPLO in "Ll" else A.swapaxes(-1, -2).conj()
    return _EIGH(*(_like(A, x) for x in linalg.eigh(_double(lower))))


@standing_in(_library)
def qr(a: Any, mode: Any = "reduced") -> Any:
    """As ``numpy.linalg.qr``, but the diagonal of R is not negative.

    The mode "raw", and "complete" for tall matrices, go to NumPy and keep its signs.
    """
    A = served(a)
    if A is None or not (
        mode in ("reduced", "r") or (mode == "complete" and A.shape[-2] <= A.shape[-1])
    ):
        return _library.qr(a, mode)
    Q, R = (_like(A, x) for x in linalg.qr(_double(A)))
    return R if mode == "r" else _QR(Q, R)


@standing_in(_library)
def matrix_rank(A: Any, tol: Any = None, hermitian: bool = False, *, rtol: Any = None) -> Any:
    """As ``numpy.linalg.matrix_rank``."""
    given, cutoffs = served(A), [x for x in (tol, rtol) if x is not None]
    if given is None or hermitian or len(cutoffs) > 1 or not all(map(is_cutoff, cutoffs)):
        return _library.matrix_rank(A, tol, hermitian, **({} if rtol is None else {"rtol": rtol}))
    usual = max(given.shape[-2:]) * np.finfo(given.dtype).eps if tol is None else 0
    rank = linalg.matrix_rank(_double(given), rtol=usual if rtol is None else rtol, atol=tol)
    return np.asarray(rank, np.intp)[()]
