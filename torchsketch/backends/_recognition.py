"""Tells which library an array is from. A library's backend is imported at its first array."""

from __future__ import annotations

import functools
import sys
from typing import Any

import numpy as np

from torchsketch._core import Backend, register_recognizer, register_type
from torchsketch.backends._numpy import NUMPY


@functools.cache
def _standard_backend(xp: Any) -> Backend:
    return Backend(xp.__name__, xp)


def _recognize(x: Any) -> Backend | None:
    if isinstance(x, np.ndarray):
        return NUMPY
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(x, torch.Tensor):
        from torchsketch.backends.torch import TORCH

        return TORCH
    cupy = sys.modules.get("cupy")
    if cupy is not None and isinstance(x, cupy.ndarray):
        from torchsketch.backends._cupy import CUPY

        return CUPY
    jax = sys.modules.get("jax")
    if jax is not None and isinstance(x, (jax.Array, jax.core.Tracer)):
        from torchsketch.backends._jax import JAX

        return JAX
    if hasattr(x, "__array_namespace__") and not isinstance(x, np.generic):
        return _standard_backend(x.__array_namespace__())
    return None


register_type(np.ndarray, NUMPY)
register_recognizer(_recognize)
