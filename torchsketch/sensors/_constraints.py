"""Where sensors may go: a penalty for each location, which is infinite where none may."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchsketch._core import (
    Array,
    backend_of,
    checked_indices,
    on_device_of,
    replace_items,
    row_squares,
)


def allowed_mask(allowed: Any, size: int) -> Any:
    """On the host, of shape (..., size), from a mask, a list of locations or None."""
    if allowed is None:
        return np.ones(size, bool)
    mask = backend_of(allowed).to_host(allowed)
    if mask.dtype != bool:
        return np.isin(np.arange(size), checked_indices("allowed", mask, size))
    if mask.shape[-1:] != (size,):
        raise ValueError(f"allowed has shape {mask.shape}, but a mask needs all {size} locations")
    return mask


def per_location(name: str, value: Any, basis: Array, axis: int) -> Array:
    backend, size = backend_of(basis), basis.shape[-2]
    x = backend.constant(on_device_of(basis, "basis", name, value))
    x = backend.cast(x, backend.real_dtype(basis.dtype))
    x = x[:, None] if axis == -2 and x.ndim == 1 else x
    if x.ndim < -axis or x.shape[axis] != size:
        raise ValueError(f"{name} has shape {tuple(x.shape)}, but basis has {size} locations")
    if not bool(backend.xp.all(backend.xp.isfinite(x))):
        raise ValueError(f"{name} holds NaN or inf; rule locations out with allowed instead")
    return x


class Sites:
    """The sensors placed so far, for one basis."""

    def __init__(self, penalty: Array, coordinates: Any, spacing: float) -> None:
        self.penalty, self._coordinates, self._spacing = penalty, coordinates, spacing
        self.chosen: list[int] = []

    @property
    def are_independent(self) -> bool:
        """Whether a sensor rules out no location but its own."""
        return not self._spacing

    def take(self, *indices: int) -> None:
        xp = backend_of(self.penalty).xp
        backend = backend_of(self.penalty)
        taken = np.zeros(self.penalty.shape, bool)
        taken[list(indices)] = True
        self.penalty = replace_items(self.penalty, backend.from_host(taken, self.penalty), math.inf)
        for index in indices:
            self.chosen.append(index)
            if self._spacing:
                near = row_squares(
                    self._coordinates - self._coordinates[index, :]
                ) < self._spacing**2 * (1 - 1e-6)
                self.penalty = xp.where(near, xp.full_like(self.penalty, math.inf), self.penalty)

    def best(self, gains: Array, floor: float = -1.0) -> int | None:
        """The free location with the largest gain less penalty, among gains above `floor`."""
        xp = backend_of(gains).xp
        scores = xp.where(gains > floor, gains - self.penalty, xp.full_like(gains, -math.inf))
        index = int(xp.argmax(scores))
        return None if float(scores[index]) == -math.inf else index
