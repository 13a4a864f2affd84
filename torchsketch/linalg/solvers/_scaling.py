"""Matrices made safe to factor."""

from __future__ import annotations

import math

from torchsketch._core import (
    Array,
    Cutoff,
    Filter,
    Mask,
    backend_of,
    balance,
    entry_eps,
    identity,
    may_hold,
    namespace,
    replace_items,
    zeros_like,
)

# A scale within this factor of 1 does no harm, and is not worth a copy.
_HARMLESS_SCALE = 2**10


class Scaled:
    """Tall matrices at unit scale, with those that are not finite replaced by zeros."""

    def __init__(
        self,
        T: Array,
        options: Filter,
        failed: Mask = None,
        *,
        pads: bool = False,
        needs_sorting: Mask = False,
    ) -> None:
        xp = namespace(T)
        #: Whether QR gets zero rows on top, so that its errors do not depend on the order of T's.
        self.pads = pads
        #: The items whose rows must be sorted, whatever T holds.
        self.needs_sorting = needs_sorting
        self.has_ridge, self.eps = options.ridge is not None, entry_eps(T, options.single)
        self.scale = balance(T, options.ridge)
        self.failed = xp.isnan(self.scale) | ~options.completed(T).is_valid()
        if failed is not None:
            self.failed = self.failed | failed
        if not may_hold(~((self.scale < _HARMLESS_SCALE) & (self.scale > 1 / _HARMLESS_SCALE))):
            self.scale = xp.ones_like(self.scale)
        else:
            T = T * self.scale[..., None, None]
        self.T = replace_items(T, self.failed, 0)
        scaled = options.scaled(self.scale).completed(T)
        self.cutoff = Cutoff(*(replace_items(x, self.failed, 0) for x in scaled))

    def stacked(self) -> Array:
        """Return T below sqrt(ridge) I, for the items whose ridge QR can take care of."""
        ridge = self.cutoff.ridge
        return below_ridge(
            self.T, namespace(ridge).where(self.cutoff.is_smooth(), ridge, zeros_like(ridge))
        )

    def flag(self, x: Array) -> Array:
        return replace_items(x, self.failed, math.nan)


def below_ridge(T: Array, ridge: Array) -> Array:
    xp = namespace(T)
    return xp.concat([xp.sqrt(ridge)[..., None, None] * identity(T.shape[-1], T), T], axis=-2)


def below_zeros(B: Array, rows: int) -> Array:
    backend = backend_of(B)
    return backend.xp.concat([backend.full((*B.shape[:-2], rows, B.shape[-1]), 0, B), B], axis=-2)
