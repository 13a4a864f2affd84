"""Compares a kernel of the decompositions with the portable path in float64, on a known batch."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchsketch._core import Array, Arrays, adjoint, backend_of
from torchsketch.backends.native import (
    Factoring,
    FactorRequest,
    Sample,
    require_agreement,
    run_dense,
)
from torchsketch.linalg._self_test import gaussian_items
from torchsketch.linalg.decompositions import (
    by_library,
    eigh_vjp,
    null_vjp,
    polar_vjp,
    qr_vjp,
    svd_vjp,
)

_FORWARD = {
    Factoring.WIDE_QR: Factoring.QR,
    Factoring.WIDE_SVD: Factoring.SVD,
    Factoring.SVD_GRADIENT: Factoring.SVD,
    Factoring.POLAR_GRADIENT: Factoring.POLAR,
    Factoring.NULL_GRADIENT: Factoring.NULL_VECTOR,
    Factoring.EIGH_GRADIENT: Factoring.EIGH,
    Factoring.QR_GRADIENT: Factoring.QR,
}


def _known_batch(operation: Factoring, m: int, n: int, is_complex: bool) -> Any:
    """Its values are evenly spaced, so its vectors are well determined. One item is not finite."""
    rng, k = np.random.default_rng(0), min(m, n)
    U, V = (np.linalg.qr(gaussian_items(rng, is_complex, rows, k))[0] for rows in (m, n))
    A = (V if operation is Factoring.EIGH else U) * np.linspace(2, 0.5, k) @ adjoint(V)
    if operation is Factoring.EIGH:  # Indefinite and graded items each take a way of their own.
        A[2] -= np.eye(n)
        roots = np.sqrt(np.linspace(2, 1e-3, n))
        A[3] = (np.eye(n) + (A[3] - np.diag(np.diag(A[3]))) / n) * roots * roots[:, None]
    A[1, 0, 0] = np.nan
    return A


def _gradient_case(
    operation: Factoring, A: Any, weights: Any, outputs: Arrays
) -> tuple[Arrays, Arrays]:
    """The kernel's inputs, and the gradients that it should give."""
    rng = np.random.default_rng(1)
    bars = [gaussian_items(rng, False, *x.shape[1:]) for x in outputs]
    if operation is Factoring.EIGH_GRADIENT:  # A tie makes the kernel bound each value's error.
        outputs[0][0, 0] = outputs[0][0, :2].max()
    if operation is Factoring.SVD_GRADIENT:
        U, S, Vh = outputs
        return (U, bars[0], None, adjoint(Vh), adjoint(bars[2]), S, bars[1]), [
            svd_vjp(outputs, bars)
        ]
    if operation is Factoring.EIGH_GRADIENT:
        values, V = outputs
        return (V, None, None, V, bars[1], values, bars[0]), [eigh_vjp(outputs, bars)]
    if operation is Factoring.QR_GRADIENT:
        Q, R = outputs
        return (Q, bars[0], None, R, bars[1]), [qr_vjp(outputs, bars)]
    result, V, values = outputs
    if operation is Factoring.POLAR_GRADIENT:
        return (result, bars[0], None, V, None, values), [polar_vjp(A, outputs, bars[0])]
    return (A, None, weights, V, None, values, bars[0]), null_vjp(A, weights, outputs, bars[0])


def factor_case(
    operation: Factoring, rows: int, columns: int, is_complex: bool
) -> tuple[FactorRequest, Arrays, Arrays]:
    """A request for this operation of a job, its arrays on the host, and what it should give."""
    is_wide, forward = (
        operation in (Factoring.WIDE_QR, Factoring.WIDE_SVD),
        _FORWARD.get(operation, operation),
    )
    A = _known_batch(forward, *((columns, rows) if is_wide else (rows, columns)), is_complex)
    weights = None
    if forward is Factoring.NULL_VECTOR:
        weights = np.random.default_rng(2).uniform(0.5, 2, A.shape[:-1])
        A = A / np.sqrt(weights)[..., None]
    with np.errstate(all="ignore"):
        outputs = by_library(forward, A, weights, True)
        if operation.is_gradient:
            return FactorRequest(operation, compare_factor_kernel), *_gradient_case(
                operation, A, weights, outputs
            )
    return FactorRequest(forward, compare_factor_kernel), (A, weights), outputs


def _determined(operation: Factoring, results: Arrays) -> Arrays:
    """Without the vectors whose signs are free."""
    if operation in (Factoring.POLAR, Factoring.ROTATION):
        return results[::2]
    return results


def compare_factor_kernel(sample: Sample, like: Array) -> None:
    """Raises Mismatch if the kernel for the sample beside `like` is wrong on a known batch."""
    backend, operation, (rows, columns, _) = (
        backend_of(like),
        Factoring(sample.operation),
        sample.sizes,
    )
    request, arrays, expected = factor_case(operation, rows, columns, backend.is_complex(like))
    copies = sample.copies

    def move(x: Any) -> Any:
        dtype = like.dtype if np.iscomplexobj(x) else backend.real_dtype(like.dtype)
        return x if x is None else backend.from_host(np.concatenate([x] * copies), like, dtype)

    found = run_dense(request, [move(x) for x in arrays])
    expected = [np.concatenate([x] * copies) for x in _determined(operation, expected)]
    # The gaps between values shrink as the columns grow, and the vectors' errors grow with that.
    eps = backend.eps(like.dtype) * max(columns / 8, 1)
    require_agreement(found and _determined(operation, found[0]), expected, eps, by_item=True)
