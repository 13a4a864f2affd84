"""CuPy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import array_api_compat.cupy as xp
import cupy
import cupyx
import numpy as np

from torchsketch._core import PLAIN_SCALARS, Array, Backend, HostArray


class CupyBackend(Backend):
    def __init__(self) -> None:
        super().__init__("CuPy", xp)
        self.working_dtypes[np.dtype(np.float16)] = self.float32

    def _dtype(self, name: str) -> Any:
        return np.dtype(name)

    def place(self, x: Array) -> str:
        return "hip" if cupy.cuda.runtime.is_hip else "cuda"

    def are_plain(self, arguments: Sequence[Any]) -> bool:
        return all(type(x) is cupy.ndarray or type(x) in PLAIN_SCALARS for x in arguments)

    def to_host(self, x: Any) -> HostArray:
        return np.asarray(cupy.asnumpy(x))

    def is_readable(self, x: Array) -> bool:
        return False

    def address(self, x: Any) -> int:
        return int(x.data.ptr)

    def cuda_index(self, x: Any) -> int:
        return int(x.data.device_id)

    def cuda_stream(self, x: Any) -> int:
        return int(cupy.cuda.get_current_stream(x.data.device_id).ptr)

    def is_capturing(self, x: Any) -> bool:
        stream = cupy.cuda.get_current_stream(x.data.device_id)
        return bool(stream.ptr and stream.is_capturing())  # The default stream never is.

    batches_eigh = True

    def svd(self, A: Array) -> tuple[Array, Array, Array]:
        # By default CuPy returns whatever a solver left behind when it did not converge.
        with cupyx.errstate(linalg="raise"):
            return super().svd(A)

    def transpose(self, A: Any) -> Array:
        return A.swapaxes(-1, -2)

    def solve_upper(self, R: Array, B: Array, *, adjoint: bool = False) -> Array:
        import cupyx.scipy.linalg  # loads cuBLAS, which the kernels do without

        B = cupy.broadcast_to(B, R.shape[:-2] + B.shape[-2:])
        return cupyx.scipy.linalg.solve_triangular(R, B, trans="C" if adjoint else "N")


CUPY = CupyBackend()
