"""The values of pinv and lstsq: from a kernel where one serves, else from the portable path."""

from __future__ import annotations

from collections.abc import Sequence

from torchsketch.backends import Array, backend_of
from torchsketch.linalg import _kernels, _portable
from torchsketch.linalg._cutoff import Filter


def invert(A: Array, options: Filter) -> Sequence[Array]:
    """The pseudoinverse and the rank."""
    backend = backend_of(A)
    outputs = _kernels.pinv(backend, A, options)
    if outputs is not None:
        return outputs
    with backend.quietly():
        return _portable.pinv(A, options)


def solve(A: Array, B: Array, weights: Array, options: Filter) -> Sequence[Array]:
    """The solution, the squared residual norms and the rank."""
    backend = backend_of(A)
    outputs = _kernels.lstsq(backend, A, B, weights, options)
    if outputs is not None:
        return outputs
    with backend.quietly():
        return _portable.lstsq(A, B, weights, options)
