"""What the stand-ins for NumPy and SciPy share."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from torchsketch._core import HostArray, unit_scale
from torchsketch.linalg import lstsq, matrix_rank, svdvals

# A singular value that should be zero comes out below this many eps of the largest.
_NOISE_EPS = 4


def served(given: Any, *, batch: bool = True) -> HostArray | None:
    """Finite matrices of a usual dtype as an array; None for what is left to the library."""
    if type(given) not in (np.ndarray, list, tuple) and not hasattr(given, "to_numpy"):
        return None  # A subclass keeps its type there.
    A = np.asarray(given)
    is_usual = (
        A.dtype.isnative and A.dtype.char in "ilqfdFD" and (A.ndim == 2 or (batch and A.ndim > 2))
    )
    if not (is_usual and A.size and np.isfinite(A).all()):
        return None
    return A.astype(float) if A.dtype.kind == "i" else A


def served_system(a: Any, b: Any) -> tuple[HostArray, HostArray] | None:
    """One matrix and its right-hand sides as columns, in one dtype."""
    A, rhs = served(a, batch=False), np.asarray(b)
    B = served(rhs[:, None] if rhs.ndim == 1 else rhs, batch=False)
    if (
        A is None
        or B is None
        or len(A) != len(B)
        or (isinstance(b, np.ndarray) and type(b) is not np.ndarray)
    ):
        return None
    dtype = np.result_type(A, B)
    return A.astype(dtype, copy=False), B.astype(dtype, copy=False)


def is_cutoff(x: Any) -> bool:
    return isinstance(x, (int, float, np.integer, np.floating)) and bool(0 <= x < np.inf)


class LstsqTuple(tuple[Any, ...]):
    """The solution, residuals, rank and singular values. The last are computed when first read."""

    _compute: Callable[[], Any]

    @cached_property
    def _whole(self) -> tuple[Any, ...]:
        whole = (*tuple.__getitem__(self, slice(3)), self._compute())
        del self._compute
        return whole

    def __getitem__(self, index: Any) -> Any:
        places = range(4)[index]
        is_ready = 3 not in places if isinstance(places, range) else places < 3
        return tuple.__getitem__(self, index) if is_ready else self._whole[index]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(4))

    def __add__(self, other: Any) -> Any:
        return self._whole + other

    def __radd__(self, other: Any) -> Any:
        return other + self._whole

    def __repr__(self) -> str:
        return repr(self._whole)

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (self._whole,)


def with_singular_values(first: tuple[Any, Any, Any], A: HostArray, dtype: Any) -> LstsqTuple:
    result, kept = LstsqTuple((*first, None)), A.copy()  # The caller may go on to change A.
    result._compute = lambda: svdvals(kept).astype(dtype, copy=False)
    return result


def _has_only_small_units(A: HostArray, rank: int) -> bool:
    """Whether A has more than this rank once its columns, or if wide its rows, are scaled alike."""
    T = A if A.shape[0] >= A.shape[1] else A.T
    return int(matrix_rank(T * unit_scale(T, -2), rtol=_NOISE_EPS * np.finfo(A.dtype).eps)) > rank


def fitted(A: HostArray, B: HostArray, cutoff: float) -> tuple[HostArray, HostArray | None, int]:
    """As LAPACK's gelsd, which has squared residuals only for a tall A of full rank."""
    (m, n), eps = A.shape, np.finfo(A.dtype).eps
    cutoff = cutoff if 0 < cutoff < 1 else eps / 2
    # A cutoff near eps means to drop dependent columns, so it must clear our own rounding errors.
    is_raised = eps / 2 <= cutoff < _NOISE_EPS * eps
    fit = lstsq(A, B, rtol=_NOISE_EPS * eps if is_raised else cutoff, method="direct")
    if is_raised and fit.rank < min(m, n) and _has_only_small_units(A, int(fit.rank)):
        fit = lstsq(A, B, rtol=cutoff, method="direct")
    return fit.solution, fit.residuals if m > n == fit.rank else None, int(fit.rank)
