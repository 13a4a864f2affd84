"""Compares a dense kernel with the portable path in float64, on a small known batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from torchsketch._core import DECLINED, Array, Arrays, Filter, adjoint, backend_of, replace_items
from torchsketch.backends.native import (
    GRADIENT,
    PINV,
    SOLVE_WIDE,
    DenseRequest,
    Sample,
    Sizes,
    Task,
    require_agreement,
    run_dense,
)
from torchsketch.linalg.derivatives import Linearization, Solves, form_gradients
from torchsketch.linalg.direct import (
    HEAVY,
    by_dropping_first,
    by_sorting,
    lstsq_by,
    pinv_by,
    solves_by,
)

_ITEMS, _LIGHTNESS = 8, 2 * HEAVY
# The item of the known batch that an rtol cuts.
_CUT = 3


def gaussian_items(rng: np.random.Generator, is_complex: bool, *shape: int) -> Any:
    real, imaginary = rng.standard_normal((2, _ITEMS, *shape))
    return real + 1j * imaginary if is_complex else real


def _small_ridge(columns: int) -> float:
    """With few columns it makes a kernel drop noise first. With more, it would only magnify the
    rounding errors of a right kernel."""
    return 0.02 if columns <= 12 else 0.2


def _known_batch(sizes: Sizes, is_complex: bool) -> tuple[Array, Filter]:
    """Items of full rank, with a ridge, of half rank, cut by rtol, zero, not finite, of half rank
    under a small ridge, and with a heavy row."""
    m, n, _ = sizes
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(gaussian_items(rng, is_complex, rows, n))[0] for rows in (m, n))
    sigma = np.tile(np.linspace(2, 1, n), (_ITEMS, 1))
    sigma[[2, 3, 6], (n + 1) // 2 :] *= np.array([[0], [0.05], [0]])
    sigma[4] = 0
    A = U * sigma[:, None, :] @ V.swapaxes(1, 2)
    A[5, 0, 0] = np.nan
    A[7, :-1] /= _LIGHTNESS
    ridge, rtol = (
        np.array([0, 0.5, 0, 0, 0, 0, _small_ridge(n), 0]),
        np.array([1e-3, 0, 1e-3, 0.2, 0, 0, 0, 0]),
    )
    return A, Filter(ridge, rtol)


def _portably(task: Callable[..., Arrays], *arguments: Any) -> Arrays:
    """Each item by the first way to factor that takes it."""
    found = task(by_sorting, *arguments)
    earlier = task(by_dropping_first, *arguments)
    return [
        replace_items(x, earlier[-1] != DECLINED, y) for x, y in zip(found, earlier, strict=True)
    ]


def _solver(T: Array, L: Array, weights: Array | None, s: Array, options: Filter) -> Solves:
    return Solves(*_portably(solves_by, T, L, weights, s, options))


def _expected_gradients(A: Array, B: Array, weights: Array, s: Array, options: Filter) -> Arrays:
    rank = _solver(A, B, weights, s, options).rank
    at = Linearization(_solver, A, weights, options, rank, is_scaled=True)
    found = form_gradients(at, B, s, in_T=True)
    return found.T, found.L, found.weights, found.ridge


def compare_dense_kernel(sample: Sample, like: Array) -> None:
    """Raises Mismatch if the kernels for the sample beside `like` are wrong on a known batch."""
    backend, rng = backend_of(like), np.random.default_rng(1)
    operation, sizes, algorithms, copies = sample
    is_complex = backend.is_complex(like)
    (m, n, k), (A, options) = sizes, _known_batch(sizes, is_complex)
    B, s = gaussian_items(rng, is_complex, m, k), gaussian_items(rng, is_complex, n, k)
    weights = rng.uniform(0.8, 1.2, (_ITEMS, m))
    # This keeps the results of the last two items near 1.
    s[-2] *= _small_ridge(n)
    B[-1] /= _LIGHTNESS
    s[-1] /= _LIGHTNESS**2
    # The gradient in the ridge is a sum over x * z. With a part of s along x, it does not cancel.
    s[:-1] += np.nan_to_num(adjoint(A) @ B)[:-1]

    def check(task: Task, expected: Arrays, *arrays: Any, needs: tuple[bool, ...] = ()) -> None:
        A, B, weights, s = arrays
        moved = [move(x) for x in (A, B, weights, *options.arrays(), s)]
        request = DenseRequest(
            task, compare_dense_kernel, needs=needs, choose=lambda *_: algorithms
        )
        found = run_dense(request, moved)
        expected = [np.concatenate([x] * copies) for x in expected]
        require_agreement(found and found[0], expected, backend.eps(like.dtype), by_item=True)

    def move(x: Any) -> Any:
        dtype = like.dtype if np.iscomplexobj(x) else backend.real_dtype(like.dtype)
        return x if x is None else backend.from_host(np.concatenate([x] * copies), like, dtype)

    with np.errstate(all="ignore"):
        if operation == PINV:
            check("pinv", _portably(pinv_by, A, options), A, None, None, None)
        elif operation == GRADIENT:
            if not is_complex:
                expected = _expected_gradients(A, B, weights, s, options)
                check("gradients", expected, A, B, weights, s, needs=(True,) * 4)
            check("solves", _portably(solves_by, A, B, weights, s, options), A, B, weights, s)
        elif "one matrix" in algorithms:
            A, options = A[[_CUT] * _ITEMS], options.map(lambda x: x[[_CUT] * _ITEMS])
            B[0, 0, 0] = np.nan
            check("lstsq", _portably(lstsq_by, A, B, None, options), A, B, None, None)
        else:
            system = (adjoint(A), s, None) if operation == SOLVE_WIDE else (A, B, weights)
            check("lstsq", _portably(lstsq_by, *system, options), *system, None)
