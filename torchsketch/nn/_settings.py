"""What the modules share: positive parameters, and how settings are printed."""

from __future__ import annotations

import math
from typing import Any

import torch


def positive(logarithm: torch.Tensor) -> torch.Tensor:
    """exp(logarithm) in at least single precision. It never underflows to zero."""
    logarithm = logarithm.to(torch.promote_types(logarithm.dtype, torch.float32))
    return logarithm.exp() + torch.finfo(torch.float32).tiny


def logarithm_of(name: str, value: Any, device: Any, dtype: Any) -> torch.nn.Parameter:
    if value is None or not 0 < value < math.inf:
        raise ValueError(f"a learnable {name} needs a positive starting value, but it is {value}")
    return torch.nn.Parameter(torch.tensor(math.log(value), device=device, dtype=dtype))


def listed(**settings: Any) -> str:
    given = {name: x for name, x in settings.items() if x is not None and x is not False}
    return ", ".join(f"{name}={value!r}" for name, value in given.items())
