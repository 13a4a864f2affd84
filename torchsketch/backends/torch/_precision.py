"""Products at the full precision of float32, whatever torch's switches and autocast say.

The switches are global, so turning them off would race with other threads.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from torchsketch._core import Arrays, Call, Layouts, Primitive, common_batch, expand, total
from torchsketch.backends.torch._internals import can_suspend_tf32, without_tf32


def rounds_products(device_type: str) -> bool:
    """Return whether float32 products on this kind of device may use TF32 or bfloat16."""
    if device_type not in ("cpu", "cuda"):
        return False
    library = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    precision = getattr(getattr(library, "matmul", None), "fp32_precision", None)
    if precision is None:
        return torch.get_float32_matmul_precision() != "highest"
    return precision not in ("ieee", "none")


def _heeds_guard(device_type: str) -> bool:
    """cuBLAS does. Its variant cuBLASLt does not in every version of torch, nor does the CPU."""
    if device_type != "cuda" or torch.version.hip or not can_suspend_tf32():
        return False
    return not str(torch.backends.cuda.preferred_blas_library()).endswith("lt")


def _outside_autocast(A: Any, B: Any) -> Any:
    kind = A.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        with torch.autocast(kind, enabled=False):
            return A @ B
    return A @ B


def _in_double(A: Any, B: Any) -> Any:
    """Such products and their derivatives are exempt from the switches and from autocast."""
    wide = torch.promote_types(A.dtype, torch.float64)
    return (A.to(wide) @ B.to(wide)).to(A.dtype)


def _guarded(call: Call) -> Arrays:
    if not _heeds_guard(call.operands[0].device.type):
        return [_in_double(*call.operands)]
    with without_tf32():
        return [_outside_autocast(*call.operands)]


def _describe(call: Call) -> Layouts:
    A, B = call.operands
    return [((*A.shape[:-1], B.shape[-1]), A.dtype)]


def _times(A: Any, B: Any) -> Any:
    return None if A is None or B is None else _PRODUCT((A, B))[0]


def _jvp(call: Call, tangents: Arrays) -> Arrays:
    (A, B), (dA, dB) = call.operands, tangents
    return [total(_times(dA, B), _times(A, dB))]


def _vjp(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
    (A, B), (G,) = call.operands, cotangents
    return _times(G, B.mH) if needs[0] else None, _times(A.mH, G) if needs[1] else None


# The guard must be held while a product runs, also in a compiled program or a backward pass.
_PRODUCT = Primitive("product", _guarded, _describe, _jvp, _vjp, stays_on_device=lambda call: True)


def guarded_product(A: Any, B: Any) -> Any:
    if A.ndim == 1:
        return guarded_product(A[None, :], B).squeeze(-2 if B.ndim > 1 else -1)
    if B.ndim == 1:
        return guarded_product(A, B[:, None]).squeeze(-1)
    batch = common_batch(A=A.shape[:-2], B=B.shape[:-2])
    return _times(expand(A, batch, 2), expand(B, batch, 2))


def single_precision_product(A: Any, B: Any) -> Any:
    if not rounds_products(A.device.type):
        return _outside_autocast(A, B)
    # Most cards run float64 32 or 64 times slower than float32, and a CPU only twice.
    return guarded_product(A, B) if A.is_cuda else _in_double(A, B)
