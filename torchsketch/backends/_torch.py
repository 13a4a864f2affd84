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


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _rounds_products(device_type: str) -> bool:
    """Whether float32 products on this kind of device may use TF32 or bfloat16."""
    if device_type not in ("cpu", "cuda"):
        return False
    library = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    precision = getattr(getattr(library, "matmul", None), "fp32_precision", None)
    if precision is None:
        return torch.get_float32_matmul_precision() != "highest"
    return precision not in ("ieee", "none")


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

    def from_host(self, values: Any, like: Array, dtype: Any = None) -> Array:
        return torch.tensor(values, dtype=dtype, device=like.device)

    def to_host(self, x: Array) -> np.ndarray[Any, Any]:
        return np.asarray(x.numpy(force=True))

    def is_readable(self, x: Array) -> bool:
        return bool(x.is_cpu) and not torch.compiler.is_compiling() and autograd.is_eager([x])

    def empty(self, shape: Sequence[int], like: Array, dtype: Any = None) -> Array:
        return like.new_empty(shape, dtype=dtype)

    def addressable(self, x: Array) -> Array:
        return x.clone() if x.is_neg() or x._is_zerotensor() else x

    def layout(self, x: Array) -> tuple[int, Sequence[int]]:
        return x.data_ptr(), x.stride()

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

    def matmul(self, A: Array, B: Array) -> Array:
        kind, dtype = A.device.type, A.dtype
        if not self.is_single(dtype):
            return A @ B
        # The TF32 switch is global, so turning it off would race with other threads. Products in
        # float64 are exempt from it and from autocast, and so are their derivatives.
        if _rounds_products(kind):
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
        return reflectors[..., :columns, :].mT.tril().mT, C[..., :columns, :]

    def solve_upper(self, R: Array, B: Array, *, adjoint: bool = False) -> Array:
        return torch.linalg.solve_triangular(R.mH if adjoint else R, B, upper=not adjoint)


BACKEND = TorchBackend()
autograd.bind(BACKEND)
