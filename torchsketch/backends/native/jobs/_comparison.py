"""The verdict of a kernel's first-use comparison."""

from __future__ import annotations

import numpy as np

from torchsketch._core import Arrays, backend_of

# Known batches are well conditioned, so a right kernel is far inside this and a wrong one far out.
_MOST_EPS = 2000


class Mismatch(Exception):
    """A kernel disagrees with the portable path."""


def require_agreement(
    found: Arrays | None, expected: Arrays, eps: float, *, by_item: bool = False
) -> None:
    """Raises Mismatch unless a kernel's arrays are close to the NumPy ones, NaN for NaN.

    With `by_item`, each slice along the first axis is judged on its own scale.
    """
    if found is None:
        raise Mismatch("it did not run on a known batch")
    for position, (x, reference) in enumerate(zip(found, expected, strict=False)):
        values, finite = backend_of(x).to_host(x), np.isfinite(reference)
        axes = tuple(range(by_item, reference.ndim))
        size = np.max(np.abs(reference), axes, initial=1, where=finite)
        misfit = np.abs(np.where(finite, values, 0) - np.where(finite, reference, 0))
        error = np.max(np.max(misfit, axes, initial=0) / size)
        if not (error <= _MOST_EPS * eps and np.array_equal(np.isfinite(values), finite)):
            raise Mismatch(
                f"on a known batch, its output {position} differs from the portable path's "
                f"(relative error {error:.1e})"
            )
