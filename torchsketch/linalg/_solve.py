"""The values of pinv and lstsq: from a kernel where one serves, else from the portable path."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torchsketch.backends import Array, Backend, backend_of
from torchsketch.backends._dense_job import DECLINED, MOST_JACOBI_COLUMNS
from torchsketch.linalg import _complex, _kernels, _portable
from torchsketch.linalg._cutoff import Filter


def _completed(
    backend: Backend,
    outputs: Sequence[Array] | None,
    portable: Callable[..., Sequence[Array]],
    arrays: Sequence[Array],
    options: Filter,
) -> Sequence[Array]:
    """A kernel's outputs, with the portable path's for whatever it did not compute."""
    A = arrays[0]
    if (
        outputs is not None
        and min(A.shape[-2:]) <= MOST_JACOBI_COLUMNS
        and not backend.is_complex(A)
    ):
        return outputs
    # A GPU's kernels never decline, and asking would wait for them.
    if outputs is not None and backend.place(A) != "cpu":
        return outputs
    declined = None if outputs is None else outputs[-1] == DECLINED
    with backend.quietly():
        if outputs is None or backend.xp.all(declined):
            return portable(*arrays, options)
        if backend.xp.any(declined):
            left = [x if x is None else x[declined] for x in (*arrays, *options)]
            for output, rest in zip(outputs, portable(*left[:-3], Filter(*left[-3:])), strict=True):
                output[declined] = rest
    return outputs


def invert(A: Array, options: Filter) -> Sequence[Array]:
    """The pseudoinverse and the rank."""
    backend = backend_of(A)
    kernel = _complex.pinv if _complex.serves(backend, A) else _kernels.pinv
    return _completed(backend, kernel(backend, A, options), _portable.pinv, [A], options)


def solve(A: Array, B: Array, weights: Array, options: Filter) -> Sequence[Array]:
    """The solution, the squared residual norms and the rank."""
    backend = backend_of(A)
    kernel = _complex.lstsq if _complex.serves(backend, A) else _kernels.lstsq
    outputs = kernel(backend, A, B, weights, options)
    return _completed(backend, outputs, _portable.lstsq, [A, B, weights], options)
