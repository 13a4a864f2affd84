"""Compares kernels with the portable path in double precision, on input that is known."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from torchsketch._core import Array, Arrays, backend_of
from torchsketch.native import Mismatch, Regime, Runner, choosing, runner

# Known input is well conditioned, so a right kernel is far inside this and a wrong one far out.
_MOST_EPS = 2000

#: Computes some results from input of its own, in the library, device and precision of an array.
#: Each slice of a result along its first axis is judged on its own scale.
KnownResults: TypeAlias = Callable[[Array], Arrays]


def compare_with_portable(known_results: KnownResults, like: Array, sensitivity: float = 1) -> None:
    """Raise Mismatch unless the kernels beside `like` agree with the portable path, NaN for NaN.

    `sensitivity` is how many times more than usual the results may magnify rounding errors.
    """
    backend = backend_of(like)
    with backend.quietly(), choosing("off"):
        expected = known_results(np.zeros(1, complex if backend.is_complex(like) else float))
    limit = _MOST_EPS * backend.eps(like.dtype) * sensitivity
    for position, (result, reference) in enumerate(zip(known_results(like), expected, strict=True)):
        values, is_finite = backend_of(result).to_host(result), np.isfinite(reference)
        axes = tuple(range(1, reference.ndim))
        size = np.max(np.abs(reference), axes, initial=1, where=is_finite)
        with np.errstate(invalid="ignore"):  # A wrong kernel may leave signalling NaNs.
            misfit = np.abs(np.where(is_finite, values, 0) - np.where(is_finite, reference, 0))
        error = np.max(np.max(misfit, axes, initial=0) / size)
        if not (error <= limit and np.array_equal(np.isfinite(values), is_finite)):
            raise Mismatch(
                f"on a known batch, its output {position} differs from the portable path's "
                f"(relative error {error:.1e})"
            )


def is_trusted(regime: Regime, like: Array, compare: Callable[[Array], None]) -> bool:
    """Return whether CUDA kernels may run. At their first use they must pass `compare`."""
    with regime.first_use(backend_of(like).cuda_stream(like)) as is_due:
        if is_due:
            compare(like)
    return regime.failure is None


def trusted_runner(like: Array, family: str, known_results: KnownResults) -> Runner | None:
    """Return the kernels of a family beside `like`, unless there are none that may run."""
    kernels = runner(like, family)
    if kernels is None or kernels.regime is None or kernels.regime.is_verified:
        return kernels
    compare = partial(compare_with_portable, known_results)
    return kernels if is_trusted(kernels.regime, like, compare) else None
