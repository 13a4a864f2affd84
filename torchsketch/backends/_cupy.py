"""CuPy."""

from __future__ import annotations

from typing import Any

import array_api_compat.cupy as xp
import cupy
import cupyx.scipy.linalg
import numpy as np

from torchsketch.backends._base import Array, Backend
from torchsketch.backends._numpy import BACKEND as NUMPY


class CupyBackend(Backend):
    def __init__(self) -> None:
        super().__init__("CuPy", xp)
        self.working_dtypes, self.real_dtypes = NUMPY.working_dtypes, NUMPY.real_dtypes

    def default_float(self) -> Any:
        return NUMPY.default_float()

    def place(self, x: Array) -> str:
        return "cuda"

    def to_host(self, x: Array) -> np.ndarray[Any, Any]:
        return np.asarray(cupy.asnumpy(x))

    def is_readable(self, x: Array) -> bool:
        return False

    def address(self, x: Array) -> int:
        return int(x.data.ptr)

    def transpose(self, A: Array) -> Array:
        return A.swapaxes(-1, -2)

    def solve_upper(self, R: Array, B: Array, *, adjoint: bool = False) -> Array:
        B = cupy.broadcast_to(B, R.shape[:-2] + B.shape[-2:])
        return cupyx.scipy.linalg.solve_triangular(R, B, trans="C" if adjoint else "N")


BACKEND = CupyBackend()
