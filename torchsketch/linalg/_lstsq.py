"""The public least-squares solver."""

from __future__ import annotations

from typing import Any, NamedTuple

from torchsketch.backends import Array, backend_of, floating_arrays, operand_of
from torchsketch.backends._operands import is_dense
from torchsketch.linalg import _arguments, _dense_lstsq, _kernels, _operator_lstsq, _sketched
from torchsketch.linalg._cutoff import NO_FILTER
from torchsketch.linalg._lstsq_rules import AUTO, DIRECT, SKETCH
from torchsketch.linalg._tall import Tall

_METHODS = {"auto": AUTO, "direct": DIRECT, "sketch": SKETCH}


class LstsqResult(NamedTuple):
    """What `lstsq` returns. For a vector B the axis k is absent."""

    #: Shape (..., n, k).
    solution: Array
    #: Shape (..., k): the weighted squared norm of B - A x, without the ridge term.
    residuals: Array
    #: Shape (...): how many singular values were kept, or -1 for an item that is not finite.
    rank: Array


def _solve_operator(A: Any, B: Any, weights: Any, method: str, **options: Any) -> LstsqResult:
    if method == "direct":
        raise TypeError(
            f'method="direct" needs a dense A, but A is a {type(A).__name__}; '
            'convert it, or use method="sketch"'
        )
    A = operand_of(A)
    if len(A.shape) != 2:
        raise ValueError(f"A must be one matrix unless it is dense, but has shape {A.shape}")
    backend, (like, B), dtype = floating_arrays(A=A.backend.cast(A.like, A.dtype), B=B)
    if like.dtype != A.like.dtype:
        A = A.promoted(like.dtype)
    if _sketched.can_shrink(A.shape) and 0 not in B.shape:
        return LstsqResult(*_operator_lstsq.solve_batch(A, B, weights, dtype, **options))
    dense = Tall(A).to_dense()  # no larger than a sketch of it would be
    x, residuals, rank = lstsq(dense, B, weights=weights, **options)
    return LstsqResult(
        backend.cast(x, dtype), backend.cast(residuals, backend.real_dtype(dtype)), rank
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
        A: Shape (..., m, n); or one sparse matrix, or anything with a `shape` and `@` on both
            sides.
        B: Shape (..., m, k); or a vector, if its shape is (m,) or `A.shape[:-1]`.
        rtol: The relative cutoff for singular values, as in `pinv`.
        atol: The absolute cutoff, as in `pinv`.
        ridge: A number, or one per item.
        weights: Shape (..., m), at least 0. A row of weight 0 is ignored, whatever it holds.
        equilibrate: Scale the columns to unit norm before the rank is decided.
        method: "direct" is QR. "sketch" iterates with a sketched preconditioner, to the same
            accuracy. "auto" sketches where that is faster, or where A is not dense.
        seed: Seeds the sketch.
        check_finite: Raise ValueError for an item that holds NaN or inf. Otherwise that item
            alone gives NaN and rank -1.

    >>> fit = lstsq([[0.0, 1.0], [1.0, 1.0], [2.0, 1.0]], [1.0, 3.0, 5.0])
    >>> fit.solution.round(6), int(fit.rank)
    (array([2., 1.]), 2)
    """
    _arguments.require_choice("method", method, _METHODS)
    key = (0, 0) if type(seed) is int and not seed else _arguments.stream_for(seed)[:2]
    plain = ridge is None and rtol is None and atol is None and weights is None
    if plain and not (equilibrate or check_finite or method == "sketch"):
        # On one small system, the layers below would take longer than LAPACK's whole call.
        backend = backend_of(A)
        if backend.are_bare((A, B)) and (found := _kernels.lstsq_at_once(backend, A, B)):
            return LstsqResult(*found)
    if not is_dense(A):
        return _solve_operator(
            A,
            B,
            weights,
            method,
            rtol=rtol,
            atol=atol,
            ridge=ridge,
            equilibrate=equilibrate,
            seed=seed,
            check_finite=check_finite,
        )
    backend, (A, B), dtype = floating_arrays(A=A, B=B)
    _arguments.require_matrix("A", A)
    B, vector = _arguments.right_sides(B, A)
    options = NO_FILTER
    if not plain or A.shape[:-2] != B.shape[:-2]:
        A, B, weights, options = _arguments.broadcast_system(A, B, weights, ridge, rtol, atol)
    solve = _dense_lstsq.solve_equilibrated if equilibrate else _dense_lstsq.solve
    X, residuals, rank = solve(A, B, weights, options, (int(check_finite), _METHODS[method], *key))
    if vector:
        X, residuals = X[..., 0], residuals[..., 0]
    if X.dtype != dtype:
        X, residuals = backend.cast(X, dtype), backend.cast(residuals, backend.real_dtype(dtype))
    return LstsqResult(X, residuals, rank)
