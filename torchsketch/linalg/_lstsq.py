"""The public least-squares solver."""

from __future__ import annotations

from typing import Any, NamedTuple

from torchsketch.backends import Array, floating_arrays
from torchsketch.linalg import _arguments, _direct
from torchsketch.linalg._cutoff import NO_FILTER, Filter


class LstsqResult(NamedTuple):
    """What `lstsq` returns. For a vector B the axis k is absent."""

    #: Shape (..., n, k).
    solution: Array
    #: Shape (..., k): the weighted squared norm of B - A x, without the ridge term.
    residuals: Array
    #: Shape (...): how many singular values were kept, or -1 for an item that is not finite.
    rank: Array


def _require_rows(name: str, x: Array, axis: int, A: Array, expected: str) -> None:
    if x.ndim < -axis or x.shape[axis] != A.shape[-2]:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, but A of shape {tuple(A.shape)} has "
            f"{A.shape[-2]} rows; {name} must be {expected.format(m=A.shape[-2])}"
        )


def lstsq(
    A: Any,
    B: Any,
    /,
    *,
    rtol: Any = None,
    atol: Any = None,
    ridge: Any = None,
    weights: Any = None,
    equilibrate: bool = False,
    method: str = "auto",
    seed: int | None = 0,
    check_finite: bool = False,
) -> LstsqResult:
    """The minimum-norm x that minimizes sum_i weights_i |B_i - A_i x|^2 + ridge |x|^2.

    A may have any shape and rank. Leading axes are batch axes, and broadcast. The result costs
    O(m n min(m, n) + m n k) per item and is differentiable in `A`, `B`, `weights` and `ridge`.

    Args:
        A: Shape (..., m, n).
        B: Shape (..., m, k); or a vector, if its shape is (m,) or `A.shape[:-1]`.
        rtol: The relative cutoff for singular values, as in `pinv`.
        atol: The absolute cutoff, as in `pinv`.
        ridge: A number, or one per item.
        weights: Shape (..., m), at least 0. A row of weight 0 is ignored, whatever it holds.
        equilibrate: Scale the columns to unit norm before the rank is decided.
        method: "direct" or "auto".
        seed: Seeds a randomized method.
        check_finite: Raise ValueError for an item that holds NaN or inf. Otherwise that item
            alone gives NaN and rank -1.

    >>> fit = lstsq([[0.0, 1.0], [1.0, 1.0], [2.0, 1.0]], [1.0, 3.0, 5.0])
    >>> fit.solution.round(6), int(fit.rank)
    (array([2., 1.]), 2)
    """
    _arguments.require_choice("method", method, ("auto", "direct"))
    backend, (A, B), dtype = floating_arrays(A=A, B=B)
    _arguments.require_matrix("A", A)
    vector = _arguments.is_vector(B, A)
    _require_rows("B", B, -1 if vector else -2, A, "(..., {m}, k), ({m},) or A.shape[:-1]")
    if vector:
        B = B[..., None]
    options = NO_FILTER
    plain = ridge is None and rtol is None and atol is None and weights is None
    if not plain or A.shape[:-2] != B.shape[:-2]:
        A, B = _arguments.widened_for(ridge, backend, A), _arguments.widened_for(ridge, backend, B)
        options = _arguments.read_filter(A, ridge, rtol, atol)
        shapes = _arguments.batch_shapes(options)
        if weights is not None:
            weights = _arguments.non_negative("weights", weights, A)
            _require_rows("weights", weights, -1, A, "(..., {m})")
            shapes["weights"] = weights.shape[:-1]
        batch = _arguments.common_batch(A=A.shape[:-2], B=B.shape[:-2], **shapes)
        A, B = _arguments.expand(A, batch, 2), _arguments.expand(B, batch, 2)
        weights = _arguments.expand(weights, batch, 1)
        options = Filter(*[_arguments.expand(x, batch, 0) for x in options])

    solve = _direct.solve_equilibrated if equilibrate else _direct.solve
    X, residuals, rank = solve(A, B, weights, options, check_finite)
    if vector:
        X, residuals = X[..., 0], residuals[..., 0]
    if X.dtype != dtype:
        X, residuals = backend.cast(X, dtype), backend.cast(residuals, backend.real_dtype(dtype))
    return LstsqResult(X, residuals, rank)
