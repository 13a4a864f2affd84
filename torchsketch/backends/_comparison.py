"""The verdict of a kernel's first-use comparison."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchsketch.backends._base import Array
from torchsketch.backends._dispatch import backend_of

# Known batches are well conditioned, so a right kernel is far inside this and a wrong one far out.
_MOST_EPS = 2000


class Mismatch(Exception):
    """A kernel disagrees with the portable path."""


def require_agreement(found: Sequence[Array] | None, expected: Sequence[Array], eps: float) -> None:
    """Raises Mismatch unless a kernel's arrays are close to the NumPy ones, NaN for NaN."""
    if found is None:
        raise Mismatch("it did not run on a known batch")
    for position, (x, reference) in enumerate(zip(found, expected, strict=False)):
        values, finite = backend_of(x).to_host(x), np.isfinite(reference)
        size = np.max(np.abs(reference[finite]), initial=1)
        error = np.max(np.abs(values[finite] - reference[finite]), initial=0) / size
        if not (error <= _MOST_EPS * eps and np.array_equal(np.isfinite(values), finite)):
            raise Mismatch(
                f"on a known batch, its output {position} differs from the portable path's "
                f"(relative error {error:.1e})"
            )
