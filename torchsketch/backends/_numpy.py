"""NumPy."""

from __future__ import annotations

import types
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import array_api_compat.numpy as standard
import numpy as np

from torchsketch._core import PLAIN_SCALARS, Backend, HostArray


def _is_huge(A: Any) -> bool:
    """Whether SciPy's QR pays. It is up to three times faster, but SciPy has its own BLAS threads,
    and they and NumPy's spin on each other's cores for a tenth of a second after each call."""
    min_dim, max_dim = sorted(A.shape[-2:])
    return bool(A.size and max_dim * min_dim * (min_dim + 150) > 2e9)


def _for_each(function: Callable[..., Sequence[Any]], *arrays: Any) -> list[Any]:
    """Applies a function of matrices over a common batch shape."""
    batch = arrays[0].shape[:-2]
    results = [function(*(x[index] for x in arrays)) for index in np.ndindex(batch)]
    stacked = (
        parts[0] if len(parts) == 1 else np.stack(parts) for parts in zip(*results, strict=True)
    )
    return [x.reshape(batch + x.shape[-2:]) for x in stacked]


def _lapack(name: str, A: Any) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(name, (A,))


def _householder(A: Any) -> tuple[Any, Any, Any]:
    """The reflectors, their block factors and R. The recursive panels of geqrt suit tall input."""
    size = min(A.shape)
    reflectors, blocks, _ = _lapack("geqrt", A)(min(size, 32 if size < 1024 else 64), A)
    return reflectors[:, :size], blocks, np.triu(reflectors[:size])


def _qr(A: Any) -> tuple[Any, Any]:
    reflectors, blocks, R = _householder(A)
    tau = blocks[np.arange(len(R)) % len(blocks), np.arange(len(R))]
    expand = _lapack("ungqr" if np.iscomplexobj(A) else "orgqr", A)
    return expand(reflectors, tau, lwork=64 * len(R), overwrite_a=True)[0], R


def _reflect(A: Any, B: Any) -> tuple[Any, Any]:
    reflectors, blocks, R = _householder(A)
    transpose = "C" if np.iscomplexobj(A) else "T"
    return R, _lapack("gemqrt", A)(reflectors, blocks, B, trans=transpose)[0][: len(R)]


def _in_double(reduce: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy sums in pairs only along contiguous memory. Down the rows it adds one by one, and
    float32 then loses a digit for each factor of ten in the rows."""

    def accurately(x: Any, /, *, axis: Any = None, keepdims: bool = False) -> Any:
        if x.dtype.char not in "fF":
            return reduce(x, axis=axis, keepdims=keepdims)
        wide = np.promote_types(x.dtype, np.float64)
        return reduce(x, axis=axis, keepdims=keepdims, dtype=wide).astype(x.dtype)

    return accurately


def _vector_norm(x: Any, /, *, axis: Any = None, keepdims: bool = False) -> Any:
    squares = (x.conj() * x).real if np.iscomplexobj(x) else x * x
    return np.sqrt(_in_double(np.sum)(squares, axis=axis, keepdims=keepdims))


def _namespace() -> Any:
    """Return the standard's functions, with sums that are accurate along any axis."""
    linalg = types.SimpleNamespace(**{**vars(standard.linalg), "vector_norm": _vector_norm})
    sums = {"sum": _in_double(np.sum), "mean": _in_double(np.mean), "linalg": linalg}
    return types.SimpleNamespace(**{**vars(standard), **sums})


class NumpyBackend(Backend):
    def __init__(self) -> None:
        super().__init__("NumPy", _namespace())
        self.working_dtypes[np.dtype(np.float16)] = self.float32

    def device(self, x: Any) -> Any:
        return "cpu"

    def place(self, x: Any) -> str:
        return "cpu"

    def accept(self, name: str, x: Any) -> Any:
        if type(x) is not np.ndarray:
            if np.ma.is_masked(x):
                raise TypeError(
                    f"{name} is a masked array, and its mask would be ignored; "
                    f"pass {name}.filled(0), and leave rows out with zero weights"
                )
            x = np.asarray(x)
        return x if x.dtype.isnative else x.astype(x.dtype.newbyteorder("="))

    def are_ready(self, arrays: Sequence[Any]) -> bool:
        dtype = getattr(arrays[0], "dtype", None)
        for x in arrays:
            if type(x) is not np.ndarray or x.dtype is not dtype:
                return False
        return self.working_dtypes.get(dtype) is dtype

    def are_plain(self, arguments: Sequence[Any]) -> bool:
        for x in arguments:
            if not (x.flags.aligned if type(x) is np.ndarray else type(x) in PLAIN_SCALARS):
                return False
        return type(arguments[0]) is np.ndarray

    def signature(self, arguments: Sequence[Any]) -> Hashable:
        key: list[Any] = []
        for x in arguments:
            key += (x is None,) if type(x) in PLAIN_SCALARS else (x.shape, x.strides, x.dtype)
        return tuple(key)

    def to_host(self, x: Any) -> HostArray:
        return np.asarray(x)

    def empty(self, shape: Sequence[int], like: Any, dtype: Any = None) -> Any:
        return np.empty(shape, like.dtype if dtype is None else dtype)

    has_buffer_protocol = True

    def addressable(self, arrays: Sequence[Any]) -> Sequence[Any]:
        return [x if x is None else np.asarray(x) if x.flags.aligned else x.copy() for x in arrays]

    def allocator(self, shape: Sequence[int], like: Any, dtype: Any) -> Callable[[], Any]:
        return partial(np.empty, shape, dtype)

    def address(self, x: Any) -> int:
        return int(x.ctypes.data)

    def transpose(self, A: Any) -> Any:
        return A.swapaxes(-1, -2)

    def plain_norm(self, A: Any) -> float:
        # Not by BLAS, whose threads would go on spinning beside those of SciPy's own BLAS.
        return float(np.sqrt(np.einsum("ij,ij->", A, A.conj()).real))

    def qr(self, A: Any) -> tuple[Any, Any]:
        Q, R = _for_each(_qr, A) if _is_huge(A) else np.linalg.qr(A)
        return Q, R

    def lu(self, A: Any) -> Callable[[Any, bool], Any]:
        (factors, pivots, _), solve = _lapack("getrf", A)(A), _lapack("getrs", A)
        return lambda B, adjoint: solve(factors, pivots, B, trans=2 * adjoint)[0]

    def reflect(self, A: Any, B: Any) -> tuple[Any, Any]:
        R, C = _for_each(_reflect, A, B) if _is_huge(A) and B.size else super().reflect(A, B)
        return R, C

    def triangle(self, A: Any) -> Any:
        return np.linalg.qr(A, mode="r")


NUMPY = NumpyBackend()
