"""PyTorch."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache, partial
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch

from torchsketch._core import PLAIN_SCALARS, Array, Backend, HostArray, register_type
from torchsketch.backends.torch._autograd import apply_primitive, pull_back, run_step, through_host
from torchsketch.backends.torch._internals import (
    PLAIN_TYPES,
    has_values,
    holds_own_memory,
    is_eager,
    is_watched,
)
from torchsketch.backends.torch._precision import single_precision_product
from torchsketch.backends.torch._sharding import is_sharded


@contextmanager
def _without_tracer_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torch.jit.TracerWarning)
        yield


_MOST_TEMPLATE_ENTRIES = 2048

# Before torch 2.7, exporting cannot be told from compiling.
_is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)


@lru_cache(maxsize=256)
def _small_allocator(shape: tuple[int, ...], dtype: Any) -> Callable[[], Array]:
    """Copy a template's layout, as reading a shape and a dtype is slower than allocating."""
    return partial(torch.empty_like, torch.empty(shape, dtype=dtype, device="cpu"))


class TorchBackend(Backend):
    def __init__(self) -> None:
        super().__init__("PyTorch", xp)
        self.working_dtypes[torch.float16] = self.working_dtypes[torch.bfloat16] = torch.float32
        self.working_dtypes[torch.complex32] = torch.complex64
        self.real_dtypes[torch.complex32] = torch.float16

    def _dtype(self, name: str) -> Any:
        return getattr(torch, name)

    def default_float(self) -> Any:
        return torch.get_default_dtype()

    def widened(self, dtype: Any, like: Any) -> Any:
        return dtype if like.is_mps else super().widened(dtype, like)

    def cast(self, x: Any, dtype: Any) -> Array:
        return x if x.dtype == dtype else x.to(dtype)

    def place(self, x: Any) -> str:
        if type(x) not in PLAIN_TYPES and not holds_own_memory(x):
            return "unknown"
        if x.is_cpu:
            return "cpu"
        return "hip" if x.is_cuda and torch.version.hip else str(x.device.type)

    def accept(self, name: str, x: Any) -> Array:
        if x.layout != torch.strided or x.is_nested:
            raise TypeError(
                f"{name} must be a dense tensor, but is nested or has layout {x.layout}; "
                f"pass {name}.to_dense(), or pad a nested tensor"
            )
        return x

    def are_ready(self, arrays: Sequence[Any]) -> bool:
        first = arrays[0]
        for x in arrays:
            if type(x) is not torch.Tensor or x.layout != torch.strided or x.is_nested:
                return False
            if x is not first and (x.dtype != first.dtype or x.device != first.device):
                return False
        return bool(self.working_dtypes.get(first.dtype) == first.dtype)

    def are_plain(self, arguments: Sequence[Any]) -> bool:
        if torch.compiler.is_compiling() or is_watched():
            return False
        try:
            for x in arguments:
                if type(x) in PLAIN_SCALARS:
                    continue
                if type(x) not in PLAIN_TYPES or not x.data_ptr() or x.is_conj() or x.is_neg():
                    return False
                if x.is_nested or x.is_mps:
                    return False
        except RuntimeError:  # Sparse and wrapped tensors have no address.
            return False
        return True

    def from_host(self, values: Any, like: Any, dtype: Any = None) -> Array:
        if like.is_mps:  # Host data is often in float64.
            host = torch.tensor(values, dtype=dtype, device="cpu")
            narrow = {torch.float64: torch.float32, torch.complex128: torch.complex64}
            return host.to(narrow.get(host.dtype, host.dtype)).to(like.device)
        return torch.tensor(values, dtype=dtype, device=like.device)

    def adopted(self, values: HostArray, like: Any) -> Array:
        return torch.from_numpy(values).to(like.device)

    def to_host(self, x: Any) -> HostArray:
        return np.asarray((x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True))

    def is_readable(self, x: Any) -> bool:
        return bool(x.is_cpu) and self.is_concrete(x)

    def is_concrete(self, x: Any) -> bool:
        return not torch.compiler.is_compiling() and has_values(x)

    def empty(self, shape: Sequence[int], like: Any, dtype: Any = None) -> Array:
        return torch.empty(size=shape, dtype=dtype or like.dtype, device=like.device)

    def full(self, shape: Sequence[int], value: float, like: Any, dtype: Any = None) -> Array:
        if is_sharded(like):
            return like.new_full(tuple(shape), value, dtype=dtype)
        return torch.full(tuple(shape), value, dtype=dtype or like.dtype, device=like.device)

    def number(self, value: Any, like: Any, dtype: Any) -> Array:
        if torch.compiler.is_compiling():  # In a product, the compiler lets a number vary.
            return self.full((), 1, like, dtype) * value
        return super().number(value, like, dtype)

    def addressable(self, arrays: Sequence[Any]) -> Sequence[Any]:
        # Forward mode's zero tensors have no memory.
        return [
            x.clone() if x is not None and (x.is_neg() or x.is_conj() or not x.data_ptr()) else x
            for x in arrays
        ]

    def allocator(self, shape: Sequence[int], like: Any, dtype: Any) -> Callable[[], Array]:
        if math.prod(shape) > _MOST_TEMPLATE_ENTRIES or not like.is_cpu:
            return partial(torch.empty, size=shape, dtype=dtype, device=like.device)
        return _small_allocator(tuple(shape), dtype)

    address: Any = staticmethod(torch.Tensor.data_ptr)
    strides: Any = staticmethod(torch.Tensor.stride)

    def signature(self, arguments: Sequence[Any]) -> Hashable:
        key: list[Any] = []
        for x in arguments:
            is_scalar = type(x) in PLAIN_SCALARS
            key += (x is None,) if is_scalar else (x.shape, x.stride(), x.dtype, x.device)
        return tuple(key)

    def cuda_index(self, x: Any) -> int:
        return int(x.device.index)

    def cuda_stream(self, x: Any) -> int:
        return int(torch.cuda.current_stream(x.device).cuda_stream)

    def is_capturing(self, x: Any) -> bool:
        return bool(x.is_cuda and torch.cuda.is_current_stream_capturing())

    batches_eigh = torch.__version__ >= "2.12"

    apply: Any = staticmethod(apply_primitive)
    run: Any = staticmethod(run_step)
    pull_back: Any = staticmethod(pull_back)

    def constant(self, x: Any) -> Array:
        return x.detach()

    def asks_for_gradient(self, x: Any) -> bool:
        return isinstance(x, torch.Tensor) and x.requires_grad

    def is_differentiated(self, x: Any) -> bool:
        if torch.compiler.is_compiling():
            # An exported program may be differentiated whatever its example was.
            return bool(x.requires_grad) or _is_exporting()
        return (x.requires_grad and torch.is_grad_enabled()) or not is_eager([x])

    def quietly(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def checking_shapes(self) -> AbstractContextManager[Any]:
        if torch.compiler.is_compiling() or not torch.jit.is_tracing():
            return nullcontext()
        return _without_tracer_warnings()

    smaller_size: Any = staticmethod(torch.sym_min)

    def broadcast_to(self, x: Any, shape: Sequence[int]) -> Array:
        return x.expand(shape)  # Batched gradients have no rule for its alias broadcast_to.

    def side_by_side(self, matrices: Sequence[Any]) -> Array:
        return torch.cat(list(matrices), -1)  # Batched gradients have no rule for its alias concat.

    def matmul(self, A: Any, B: Any) -> Array:
        if not self.is_single(A.dtype):
            return A @ B
        if torch.compiler.is_compiling():
            import torchsketch.backends.torch._compile  # noqa: F401
        return single_precision_product(A, B)

    def factorized(self, function: Callable[..., Any], *arrays: Any) -> Any:
        if not arrays[0].is_mps:
            return function(*arrays)
        return through_host(lambda on_host: function(*on_host), arrays)

    def _underflowed(self, A: Any, R: Any) -> bool:
        """MKL's complex QR gives NaN where it reduces a column to subnormal numbers."""
        if not (A.is_complex() and self.is_readable(A)):
            return False
        return bool(R.diagonal(0, -2, -1).isnan().any() and A.isfinite().all())

    def qr(self, A: Any) -> tuple[Array, Array]:
        Q, R = super().qr(A)
        if self._underflowed(A, R):
            Q, R = map(torch.from_numpy, np.linalg.qr(self.to_host(A)))
        return Q, R

    def _may_underflow(self, A: Any) -> bool:
        """Return whether A is complex with entries so small that MKL's SVD may fail like its QR."""
        if not (A.is_complex() and self.is_readable(A)):
            return False
        sizes = torch.view_as_real(A.resolve_conj()).abs()
        return bool(((sizes > 0) & (sizes < torch.finfo(A.dtype).tiny ** 0.5)).any())

    def svd(self, A: Any) -> tuple[Array, Array, Array]:
        if not self._may_underflow(A):
            return super().svd(A)
        U, S, Vh = map(torch.from_numpy, np.linalg.svd(self.to_host(A), full_matrices=False))
        return U, S, Vh

    def svdvals(self, A: Any) -> Array:
        if not self._may_underflow(A):
            return super().svdvals(A)
        return torch.from_numpy(np.linalg.svd(self.to_host(A), compute_uv=False))

    def reflect(self, A: Any, B: Any) -> tuple[Array, Array]:
        if A.device.type not in ("cpu", "cuda"):
            return super().reflect(A, B)
        columns = A.shape[-1]
        reflectors, tau = torch.geqrf(A)
        if self._underflowed(A, reflectors):
            return super().reflect(A, B)
        C = torch.ormqr(reflectors, tau, B, transpose=True)
        return reflectors[..., :columns, :].mT.tril_().mT, C[..., :columns, :]

    def lu(self, A: Any) -> Callable[[Array, bool], Array]:
        factors, pivots, _ = torch.linalg.lu_factor_ex(A)
        return lambda B, adjoint: torch.linalg.lu_solve(factors, pivots, B, adjoint=adjoint)

    def solve_upper(self, R: Any, B: Any, *, adjoint: bool = False) -> Array:
        solve = partial(torch.linalg.solve_triangular, upper=not adjoint)
        return self.factorized(lambda R, B: [solve(R, B)], R.mH if adjoint else R, B)[0]


TORCH = TorchBackend()
# Meeting these types first while compiling would cost a second compilation.
register_type(torch.Tensor, TORCH)
register_type(torch.nn.Parameter, TORCH)
