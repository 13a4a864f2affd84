"""JAX, eagerly. Its arrays cannot be written to, so primitives run on NumPy's views of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from torchsketch._core import Array, Backend, HostArray


def _canonical(dtype: Any) -> Any:
    """Unless JAX is set to 64 bits, it has only the narrower type, and warns about the wider."""
    return jax.dtypes.canonicalize_dtype(dtype)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        attribute = getattr(jnp, name)
        return _canonical(attribute) if name in ("int64", "float64", "complex128") else attribute


class JaxBackend(Backend):
    def __init__(self) -> None:
        super().__init__("JAX", _Namespace())
        for half in (jnp.float16, jnp.bfloat16):
            self.working_dtypes[np.dtype(half)] = self.float32

    def _dtype(self, name: str) -> Any:
        return np.dtype(name)

    def default_float(self) -> Any:
        return _canonical(np.float64)

    def widened(self, dtype: Any, like: Array) -> Any:
        return _canonical(super().widened(dtype, like))

    def device(self, x: Any) -> Any:
        return self.accept("an argument", x).device

    def accept(self, name: str, x: Array) -> Any:
        if isinstance(x, jax.core.Tracer):
            raise TypeError(
                f"{name} is traced by a JAX transform such as jit, grad or vmap, but torchsketch "
                "runs on JAX arrays only eagerly; call it outside the transform, where leading "
                "axes are batch axes, or use jax.numpy.linalg inside"
            )
        return x

    def from_host(self, values: Any, like: Array, dtype: Any = None) -> Array:
        values = np.asarray(values)
        if dtype is None and values.dtype == np.int64 and _canonical(np.int64) != np.int64:
            # Random words need all of the 32 bits.
            dtype = np.uint32 if values.max(initial=0) >= 2**31 else np.int32
        return super().from_host(values, like, dtype)

    def to_host(self, x: Any) -> HostArray:
        x = self.accept("an argument", x)
        return np.asarray(x.astype(jnp.float32) if x.dtype == jnp.bfloat16 else x)

    def for_kernels(self, x: Array) -> Array:
        return self.to_host(x)

    def apply(self, primitive: Any, call: Any) -> Sequence[Any]:
        views = [x if x is None else self.for_kernels(x) for x in call.operands]
        outputs = primitive.forward(call._replace(operands=views))
        return [self.from_host(x, call.operands[0]) for x in outputs]

    def with_rows(self, A: Any, start: int, rows: Array) -> Array:
        return A.at[start : start + rows.shape[0], :].set(rows)

    def matmul(self, A: Any, B: Any) -> Array:
        return jnp.matmul(A, B, precision="highest")


JAX = JaxBackend()
