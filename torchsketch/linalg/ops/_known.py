"""The known batches of the solvers, for the first-use comparison."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchsketch._core import adjoint
from torchsketch.linalg._operation import SampleRequest
from torchsketch.linalg.solvers import HEAVY

_ITEMS, _LIGHTNESS = 8, 2 * HEAVY
# The item that an rtol cuts.
_CUT = 3


def _gaussian_items(rng: np.random.Generator, is_complex: bool, *shape: int) -> Any:
    real, imaginary = rng.standard_normal((2, _ITEMS, *shape))
    return real + 1j * imaginary if is_complex else real


def known_bases(request: SampleRequest) -> list[Any]:
    """Return random left and right singular vectors for a batch of this shape."""
    rng, shape = np.random.default_rng(0), request[:2]
    return [np.linalg.qr(_gaussian_items(rng, request.is_complex, x, min(shape)))[0] for x in shape]


def known_system(request: SampleRequest) -> dict[str, Any]:
    """Return a tall T with its options, a long side L and a short side s.

    The items have full rank, a ridge, half rank, values that rtol cuts, zeros, a NaN, half rank
    under a small ridge, and a heavy row.
    """
    (n, m), nrhs, rng = sorted(request[:2]), request.nrhs, np.random.default_rng(1)
    U, V = known_bases(request._replace(rows=m, columns=n))
    sigma = np.tile(np.linspace(2, 1, n), (_ITEMS, 1))
    sigma[[2, _CUT, 6], (n + 1) // 2 :] *= np.array([[0], [0.05], [0]])
    sigma[4] = 0
    T = U * sigma[:, None, :] @ V.swapaxes(1, 2)
    # With few columns a smaller ridge makes a kernel drop noise first. With more, it would only
    # magnify the rounding errors of a right kernel.
    ridge = np.array([0, 0.5, 0, 0, 0, 0, 0.02 if n <= 12 else 0.2, 0])
    rtol = np.array([1e-3, 0, 1e-3, 0.2, 0, 0, 0, 0])
    L, s = (_gaussian_items(rng, request.is_complex, rows, nrhs) for rows in (m, n))
    # This keeps the results of the last two items near 1.
    s[6] *= ridge[6]
    T[7, :-1] /= _LIGHTNESS
    L[7] /= _LIGHTNESS
    s[7] /= _LIGHTNESS**2
    # The gradient in the ridge is a sum over x * z. With a part of s along x, it does not cancel.
    s[:7] += (adjoint(T) @ L)[:7]
    T[5, 0, 0] = np.nan
    known = {"T": T, "L": L, "s": s, "ridge": ridge, "rtol": rtol}
    if not request.has_one_matrix:
        return {**known, "weights": rng.uniform(0.8, 1.2, (_ITEMS, m))}
    L[0, 0, 0] = np.nan
    return {**known, **{name: known[name][[_CUT] * _ITEMS] for name in ("T", "ridge", "rtol")}}
