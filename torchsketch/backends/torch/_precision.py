"""Reads torch's switches for reduced-precision products."""

import torch


def rounds_products(device_type: str) -> bool:
    """Whether float32 products on this kind of device may use TF32 or bfloat16."""
    if device_type not in ("cpu", "cuda"):
        return False
    library = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    precision = getattr(getattr(library, "matmul", None), "fp32_precision", None)
    if precision is None:
        return torch.get_float32_matmul_precision() != "highest"
    return precision not in ("ieee", "none")
