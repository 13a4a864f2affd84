"""PyTorch."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch

from torchsketch.backends import _torch_autograd as autograd
from torchsketch.backends._base import Array, Backend
from torchsketch.backends._primitive import Primitive
from torchsketch.backends._torch_precision import rounds_products


class TorchBackend(Backend):
    def __init__(self) -> None:
        super().__init__("PyTorch", xp)
        self.working_dtypes[torch.float16] = self.working_dtypes[torch.bfloat16] = torch.float32
        self.working_dtypes[torch.complex32] = torch.complex64
        self.real_dtypes[torch.complex32] = torch.float16

    def default_float(self) -> Any:
        return torch.get_default_dtype()

    def cast(self, x: Array, dtype: Any) -> Array:
        return x if x.dtype == dtype else x.to(dtype)

    def place(self, x: Array) -> str:
        if x.is_cpu:
            return "cpu"
        return "hip" if x.is_cuda and torch.version.hip else str(x.device.type)

    def accept(self, name: str, x: Array) -> Array:
        if x.layout != torch.strided or x.is_nested:
            raise TypeError(
                f"{name} must be a dense tensor, but is nested or has layout {x.layout}; "
                f"pass {name}.to_dense(), or pad a nested tensor"
            )
        return x

    def are_ready(self, arrays: Sequence[Any]) -> bool:
        dtype, device = arrays[0].dtype, arrays[0].device
        for x in arrays:
            if type(x) is not torch.Tensor or x.dtype != dtype or x.device != device:
                return False
            if x.layout != torch.strided or x.is_nested:
                return False
        return bool(self.working_dtypes.get(dtype) == dtype)

    def are_bare(self, arrays: Sequence[Any]) -> bool:
        if torch.compiler.is_compiling() or not self.are_ready(arrays):
            return False
        return autograd.is_eager(arrays) and not autograd.is_recorded(arrays)

    def from_host(self, values: Any, like: Array, dtype: Any = None) -> Array:
        return torch.tensor(values, dtype=dtype, device=like.device)

    def to_host(self, x: Array) -> np.ndarray[Any, Any]:
        return np.asarray((x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True))

    def is_readable(self, x: Array) -> bool:
        return bool(x.is_cpu) and self.is_concrete(x)

    def is_concrete(self, x: Array) -> bool:
        return not torch.compiler.is_compiling() and autograd.is_eager([x])

    def empty(self, shape: Sequence[int], like: Array, dtype: Any = None) -> Array:
        return torch.empty(size=shape, dtype=dtype or like.dtype, device=like.device)

    def addressable(self, arrays: Sequence[Array]) -> Sequence[Array]:
        return [
            x.clone() if x is not None and (x.is_neg() or x._is_zerotensor()) else x for x in arrays
        ]

    address: Any = staticmethod(torch.Tensor.data_ptr)
    strides: Any = staticmethod(torch.Tensor.stride)

    def cuda_index(self, x: Array) -> int:
        return int(x.device.index)

    def cuda_stream(self, x: Array) -> int:
        return int(torch.cuda.current_stream(x.device).cuda_stream)

    def apply(
        self, primitive: Primitive, operands: Sequence[Array], settings: Sequence[int] = ()
    ) -> Sequence[Array]:
        return autograd.apply(primitive, operands, settings)

    def constant(self, x: Array) -> Array:
        return x.detach()

    def is_differentiated(self, x: Array) -> bool:
        if torch.compiler.is_compiling():
            return bool(x.requires_grad)
        return (x.requires_grad and torch.is_grad_enabled()) or not autograd.is_eager([x])

    def quietly(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def side_by_side(self, matrices: Sequence[Array]) -> Array:
        return torch.cat(list(matrices), -1)  # Batched gradients have no rule for its alias concat.

    def matmul(self, A: Array, B: Array) -> Array:
        kind, dtype = A.device.type, A.dtype
        if not self.is_single(dtype):
            return A @ B
        # The TF32 switch is global, so turning it off would race with other threads. Products in
        # float64 are exempt from it and from autocast, and so are their derivatives.
        if torch.compiler.is_compiling():
            import torchsketch.backends._torch_compile  # noqa: F401
        if rounds_products(kind):
            wide = torch.promote_types(dtype, torch.float64)
            return (A.to(wide) @ B.to(wide)).to(dtype)
        if kind != "meta" and torch.is_autocast_enabled(kind):
            with torch.autocast(kind, enabled=False):
                return A @ B
        return A @ B

    def reflect(self, A: Array, B: Array) -> tuple[Array, Array]:
        if A.device.type not in ("cpu", "cuda"):
            return super().reflect(A, B)
        columns = A.shape[-1]
        reflectors, tau = torch.geqrf(A)
        C = torch.ormqr(reflectors, tau, B, transpose=True)
        return reflectors[..., :columns, :].mT.tril_().mT, C[..., :columns, :]

    def solve_upper(self, R: Array, B: Array, *, adjoint: bool = False) -> Array:
        return torch.linalg.solve_triangular(R.mH if adjoint else R, B, upper=not adjoint)


BACKEND = TorchBackend()
autograd.bind(BACKEND)
