"""`scipy.linalg`, with our solvers behind its signatures. Its other names are here unchanged.

SciPy's own docstrings describe the arguments, results and errors, and these say what differs.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg as _library

from torchsketch import linalg
from torchsketch.compat._host import fitted, is_cutoff, served, served_system, with_singular_values
from torchsketch.compat._reentry import standing_in

__all__ = ["eigh", "lstsq", "pinv", "qr", "svd", "svdvals"]


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_library, name)


@standing_in(_library)
def pinv(
    a: Any,
    *,
    atol: Any = None,
    rtol: Any = None,
    return_rank: bool = False,
    check_finite: bool = True,
) -> Any:
    """As ``scipy.linalg.pinv``, whose cutoff is the sum of the absolute and the relative one."""
    if (A := served(a)) is None or not all(x is None or is_cutoff(x) for x in (atol, rtol)):
        return _library.pinv(
            a, atol=atol, rtol=rtol, return_rank=return_rank, check_finite=check_finite
        )
    rtol = max(A.shape[-2:]) * np.finfo(A.dtype).eps if rtol is None else rtol
    if atol and rtol:
        atol, rtol = atol + rtol * linalg.svdvals(A)[..., 0], 0
    X, rank = linalg.pinv(A, rtol=rtol, atol=atol, return_rank=True)
    return (X, np.asarray(rank, np.intp)[()]) if return_rank else X


@standing_in(_library)
def lstsq(
    a: Any,
    b: Any,
    cond: Any = None,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    lapack_driver: str | None = None,
) -> Any:
    """As ``scipy.linalg.lstsq``. The singular values are computed when they are first read.

    With every driver the rank is that of the singular values. A batch goes to SciPy.
    """
    system, is_plain = served_system(a, b), cond is None or is_cutoff(cond)
    if system is None or not is_plain or lapack_driver not in (None, "gelsd", "gelss", "gelsy"):
        return _library.lstsq(a, b, cond, overwrite_a, overwrite_b, check_finite, lapack_driver)
    (A, B), column = system, 0 if np.ndim(b) == 1 else slice(None)
    x, squares, rank = fitted(A, B, np.finfo(A.dtype).eps if cond is None else cond)
    if lapack_driver == "gelsy":
        return x[:, column], np.empty(0, x.dtype), rank, None
    residuals = np.empty(0, x.dtype) if squares is None else squares[column]
    return with_singular_values((x[:, column], residuals, rank), A, A.real.dtype)


def _overflows(A: Any, full_matrices: bool) -> bool:
    """Whether U or Vh is beyond LAPACK's 32-bit indices, which SciPy refuses."""
    min_dim, max_dim = sorted(A.shape[-2:])
    return bool(max_dim * (max_dim if full_matrices else min_dim) > np.iinfo(np.int32).max)


@standing_in(_library)
def svd(
    a: Any,
    full_matrices: bool = True,
    compute_uv: bool = True,
    overwrite_a: bool = False,
    check_finite: bool = True,
    lapack_driver: str = "gesdd",
) -> Any:
    """As ``scipy.linalg.svd``, but for the signs of the vectors.

    The driver "gesvd", which is chosen for matrices that "gesdd" fails on, goes to SciPy.
    """
    A = served(a)
    if A is None or lapack_driver != "gesdd" or (compute_uv and _overflows(A, full_matrices)):
        return _library.svd(a, full_matrices, compute_uv, overwrite_a, check_finite, lapack_driver)
    return (
        tuple(linalg.svd(A, full_matrices=bool(full_matrices))) if compute_uv else linalg.svdvals(A)
    )


def svdvals(a: Any, overwrite_a: bool = False, check_finite: bool = True) -> Any:
    """As ``scipy.linalg.svdvals``."""
    return svd(a, compute_uv=False, overwrite_a=overwrite_a, check_finite=check_finite)


@standing_in(_library)
def eigh(
    a: Any,
    b: Any = None,
    *,
    lower: bool = True,
    eigvals_only: bool = False,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    type: int = 1,
    check_finite: bool = True,
    subset_by_index: Any = None,
    subset_by_value: Any = None,
    driver: str | None = None,
) -> Any:
    """As ``scipy.linalg.eigh``, but for the signs of the vectors.

    Generalized problems, subsets, `eigvals_only` and a chosen `driver` go to SciPy.
    """
    A, is_plain = served(a), all(x is None for x in (b, subset_by_index, subset_by_value, driver))
    if A is not None and is_plain and A.shape[-1] == A.shape[-2] and type == 1 and not eigvals_only:
        return tuple(linalg.eigh(A if lower else A.swapaxes(-1, -2).conj()))
    return _library.eigh(
        a,
        b,
        lower=lower,
        eigvals_only=eigvals_only,
        overwrite_a=overwrite_a,
        overwrite_b=overwrite_b,
        type=type,
        check_finite=check_finite,
        subset_by_index=subset_by_index,
        subset_by_value=subset_by_value,
        driver=driver,
    )


@standing_in(_library)
def qr(
    a: Any,
    overwrite_a: bool = False,
    lwork: int | None = None,
    mode: str = "full",
    pivoting: bool = False,
    check_finite: bool = True,
) -> Any:
    """As ``scipy.linalg.qr``, but in a batch that we take, the diagonal of R is not negative.

    A single matrix goes to SciPy, so that its signs fit those of ``qr_multiply`` and of every mode.
    So do `pivoting`, `lwork`, "raw", and "full" or "r" for tall matrices.
    """
    A = None if pivoting or lwork is not None else served(a)
    if A is not None and A.ndim > 2:
        is_tall = A.shape[-2] > A.shape[-1]
        if mode == "economic" or (mode in ("full", "r") and not is_tall):
            return tuple(linalg.qr(A))[mode == "r" :]
    return _library.qr(a, overwrite_a, lwork, mode, pivoting, check_finite)
