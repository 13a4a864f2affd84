"""NumPy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat.numpy as xp
import numpy as np

from torchsketch.backends._base import Array, Backend


def _is_huge(A: Array) -> bool:
    """Whether SciPy's QR pays. It is up to three times faster, but SciPy has its own BLAS threads,
    and they and NumPy's spin on each other's cores for a tenth of a second after each call."""
    short, long = sorted(A.shape[-2:])
    return bool(A.size and long * short * (short + 150) > 2e9)


def _for_each(function: Callable[..., Sequence[Array]], *arrays: Array) -> list[Array]:
    """Applies a function of matrices over a common batch shape."""
    batch = arrays[0].shape[:-2]
    results = [function(*(x[index] for x in arrays)) for index in np.ndindex(batch)]
    stacked = (
        parts[0] if len(parts) == 1 else np.stack(parts) for parts in zip(*results, strict=True)
    )
    return [x.reshape(batch + x.shape[-2:]) for x in stacked]


def _lapack(name: str, A: Array) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(name, (A,))


def _householder(A: Array) -> tuple[Array, Array, Array]:
    """The reflectors, their block factors and R. The recursive panels of geqrt suit tall input."""
    size = min(A.shape)
    reflectors, blocks, _ = _lapack("geqrt", A)(min(size, 32 if size < 1024 else 64), A)
    return reflectors[:, :size], blocks, np.triu(reflectors[:size])


def _qr(A: Array) -> tuple[Array, Array]:
    reflectors, blocks, R = _householder(A)
    tau = blocks[np.arange(len(R)) % len(blocks), np.arange(len(R))]
    expand = _lapack("ungqr" if np.iscomplexobj(A) else "orgqr", A)
    return expand(reflectors, tau, lwork=64 * len(R), overwrite_a=True)[0], R


def _reflect(A: Array, B: Array) -> tuple[Array, Array]:
    reflectors, blocks, R = _householder(A)
    transpose = "C" if np.iscomplexobj(A) else "T"
    return R, _lapack("gemqrt", A)(reflectors, blocks, B, trans=transpose)[0][: len(R)]


class NumpyBackend(Backend):
    def __init__(self) -> None:
        super().__init__("NumPy", xp)
        self.working_dtypes = {np.dtype(t): np.dtype(t) for t in self.working_dtypes}
        self.working_dtypes[np.dtype(np.float16)] = np.dtype(np.float32)
        self.real_dtypes = {np.dtype(t): np.dtype(real) for t, real in self.real_dtypes.items()}

    def default_float(self) -> Any:
        return np.dtype(np.float64)

    def device(self, x: Array) -> Any:
        return "cpu"

    def place(self, x: Array) -> str:
        return "cpu"

    def accept(self, name: str, x: Array) -> Array:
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

    def to_host(self, x: Array) -> np.ndarray[Any, Any]:
        return np.asarray(x)

    def empty(self, shape: Sequence[int], like: Array, dtype: Any = None) -> Array:
        return np.empty(shape, like.dtype if dtype is None else dtype)

    def addressable(self, arrays: Sequence[Array]) -> Sequence[Array]:
        return [x if x is None else np.asarray(x) if x.flags.aligned else x.copy() for x in arrays]

    def address(self, x: Array) -> int:
        return int(x.ctypes.data)

    def transpose(self, A: Array) -> Array:
        return A.swapaxes(-1, -2)

    def qr(self, A: Array) -> tuple[Array, Array]:
        Q, R = _for_each(_qr, A) if _is_huge(A) else np.linalg.qr(A)
        return Q, R

    def reflect(self, A: Array, B: Array) -> tuple[Array, Array]:
        n = A.shape[-1]
        if _is_huge(A) and B.size:
            R, C = _for_each(_reflect, A, B)
            return R, C
        if B.shape[-1] > n or not A.size:
            return super().reflect(A, B)
        both: Array = np.linalg.qr(np.concatenate([A, B], axis=-1), mode="r")
        return both[..., :n, :n], both[..., :n, n:]


BACKEND = NumpyBackend()
