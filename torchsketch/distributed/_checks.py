"""What the ranks compare before they work together."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np

from torchsketch._core import Array, backend_of


def require_tensor(name: str, x: Any) -> None:
    if backend_of(x).name != "PyTorch":
        raise TypeError(
            f"{name} must be a torch tensor, but is a {type(x).__name__}; use torch.as_tensor"
        )


def digest(x: Array | None) -> Any:
    """A number itself, or a checksum of a larger array."""
    if x is None:
        return None
    host = np.ascontiguousarray(backend_of(x).to_host(x))
    if host.size and (host == host.flat[0]).all():
        return host.flat[0].item()
    return f"an array with the checksum {zlib.crc32(host.tobytes()):08x}"
