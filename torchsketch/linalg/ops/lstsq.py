"""Least squares."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from torchsketch._core import (
    ArrayLike,
    ArrayOut,
    Arrays,
    Call,
    LinearMap,
    PerItem,
    adjoint,
    on_own_device,
    replace_items,
    require_choice,
    residuals_of,
    roots_of,
    stream_for,
    weigh_rows,
)
from torchsketch.backends import is_dense, operand_of
from torchsketch.linalg._calling import call_operation, kernel_name, register
from torchsketch.linalg._operation import Operation, SampleRequest
from torchsketch.linalg._plan import final_gradients
from torchsketch.linalg._routes import METHODS, Method, Route
from torchsketch.linalg.iterative import lstsq_by_sketch
from torchsketch.linalg.ops._columns import by_sharing, by_splitting
from torchsketch.linalg.ops._known import known_system
from torchsketch.linalg.ops._lstsq_operator import lstsq_of_any_operator
from torchsketch.linalg.ops._lstsq_options import solve_operands
from torchsketch.linalg.ops._lstsq_rules import lstsq_jvp, lstsq_vjp
from torchsketch.linalg.ops._solver import (
    FILTER_SLOTS,
    FIT,
    SYSTEM,
    LstsqSettings,
    by_each_factorization,
    is_wide,
    options_of,
    stream_of,
)
from torchsketch.linalg.ops.pinv import PINV, PinvSettings
from torchsketch.linalg.solvers import Factorize, lstsq_by, lstsq_by_lu
from torchsketch.native import Kernel

_USUAL = LstsqSettings(method=METHODS.index("auto"))


class LstsqResult(NamedTuple):
    """What `lstsq` returns: a named tuple of arrays, in the library and device of the input.

    For a vector B, the axis k is absent.

    Attributes
    ----------
    solution : array, shape (..., n, k)
        The minimizer of least norm.
    residuals : array, shape (..., k)
        The weighted squared norm of each column of ``B - A x``, without the ridge term.
    rank : array of int, shape (...)
        How many singular values were kept, or -1 for an item that is not finite.

    Examples
    --------
    >>> from torchsketch import lstsq
    >>> solution, residuals, rank = lstsq([[1.0], [1.0]], [1.0, 3.0])
    >>> solution.round(6), float(residuals.round(6)), int(rank)
    (array([2.]), 2.0, 1)
    """

    solution: ArrayOut
    residuals: ArrayOut
    rank: ArrayOut


@on_own_device
def lstsq(
    A: ArrayLike | LinearMap,
    B: ArrayLike,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    weights: ArrayLike | None = None,
    equilibrate: bool = False,
    method: Method = "auto",
    seed: int | None = 0,
    check_finite: bool = False,
) -> LstsqResult:
    """The least-squares solution of least norm, for each system in a batch.

    It minimizes ``sum_i weights_i |B_i - A_i x|^2 + ridge |x|^2``. A may have any shape and rank.
    Leading axes are batch axes, and broadcast. The result costs O(m n min(m, n) + m n k) per item,
    and is differentiable in `A`, `B`, `weights` and `ridge`.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Real or complex. It may also be one sparse matrix, or anything with a ``shape`` and ``@`` on
        both sides.
    B : array_like, shape (..., m, k)
        The right-hand sides. B is taken as vectors if its shape is ``(m,)`` or ``A.shape[:-1]``.
    rtol, atol : float or array_like, shape (...), optional
        The relative and absolute cutoffs for singular values, as in `pinv`.
    ridge : float or array_like, shape (...), optional
        The weight of the penalty on x. It makes the result smooth across changes of rank.
    weights : array_like, shape (..., m), optional
        At least 0. A row of weight 0 is ignored, whatever it holds.
    equilibrate : bool, default False
        Scale the columns to unit norm before the rank is decided, for data in mixed units.
    method : {"auto", "direct", "sketch"}, default "auto"
        "direct" factors A, which must be dense. "sketch" iterates with a sketched preconditioner,
        to the same accuracy. "auto" takes the faster, and on a sparse A first tries to iterate
        without a preconditioner.
    seed : int or None, default 0
        Seeds the sketch, and so changes only rounding errors.
    check_finite : bool, default False
        Raise for an item that holds NaN or inf. Otherwise that item alone gives NaN and rank -1.

    Returns
    -------
    LstsqResult
        The `solution` (..., n, k), the squared `residuals` (..., k) and the `rank` (...), in the
        library and device of the input. For a vector B, the axis k is absent.

    Raises
    ------
    ValueError
        If the shapes do not fit or broadcast, an option is negative, or `check_finite` finds NaN or
        inf.
    TypeError
        If the arguments are not numbers, or belong to different libraries, or if "direct" is asked
        for a sparse or matrix-free A.
    ConvergenceError
        If the iteration on a sparse or matrix-free A does not converge.

    Examples
    --------
    >>> from torchsketch import lstsq
    >>> fit = lstsq([[0.0, 1.0], [1.0, 1.0], [2.0, 1.0]], [1.0, 3.0, 5.0])
    >>> fit.solution.round(6), int(fit.rank)
    (array([2., 1.]), 2)
    """
    settings = _USUAL
    if method != "auto" or check_finite or type(seed) is not int or seed:
        require_choice("method", method, ("auto", "direct", "sketch"))
        settings = LstsqSettings(bool(check_finite), METHODS.index(method), *stream_for(seed)[:2])
    arguments = A, B, weights, ridge, rtol, atol
    if not is_dense(A):
        return LstsqResult(
            *lstsq_of_any_operator(operand_of(A), arguments[1:], settings, equilibrate)
        )
    through = partial(solve_operands, equilibrate=True) if equilibrate else None
    return LstsqResult(*call_operation(LSTSQ, arguments, settings, through))


@on_own_device
def kernel_for(A: ArrayLike, B: ArrayLike | None = None, /) -> str:
    """The name of what computes ``pinv(A)``, or ``lstsq(A, B, method="direct")`` if B is given.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Its shape, dtype and device decide.
    B : array_like, shape (..., m, k), optional
        The right-hand sides.

    Returns
    -------
    str
        "portable", or a kernel such as "avx512". The names are for people to read.

    Raises
    ------
    ValueError
        If A has fewer than two axes, or B does not fit it.

    Examples
    --------
    >>> from torchsketch import kernel_for
    >>> import numpy as np
    >>> kernel_for(np.zeros((2000, 2000)))
    'portable'
    """
    if B is None:
        return kernel_name(PINV, (A, None, None, None), PinvSettings())
    return kernel_name(LSTSQ, (A, B, None, None, None, None), LstsqSettings())


def _by_factors(factorize: Factorize, call: Call) -> Arrays:
    A, B, weights, *_ = call.operands
    return lstsq_by(factorize, A, B, weights, options_of(call))


def _by_sketch(call: Call) -> Arrays:
    A, B, weights, *_ = call.operands
    return lstsq_by_sketch(A, B, weights, options_of(call), stream_of(call))


def _of_empty(call: Call) -> Arrays:
    (A, B, weights, *_), backend = call.operands, call.backend
    xp, X = backend.xp, backend.full((*A.shape[:-2], A.shape[-1], B.shape[-1]), 0, A)
    failed = ~xp.all(xp.isfinite(weigh_rows(B, roots_of(weights))), axis=(-2, -1))
    residuals = replace_items(residuals_of(A, B, X, weights), failed, math.nan)
    return replace_items(X, failed, math.nan), residuals, -backend.cast(failed, xp.int64)


def _kernel(call: Call, is_backward: bool = False) -> Kernel:
    """Return the kernel for the tall orientation. In that of a wide A, B and x change places."""
    wide = is_wide(call.operands[0])
    turn, of_B, of_x = ("'", "SHORT", "LONG") if wide else ("", "LONG", "SHORT")
    slots = {"A": f"MATRIX{turn}", "B": f"{of_B}_SIDE", "weights": "WEIGHTS", **FILTER_SLOTS}
    if not is_backward:
        slots |= {"solution": f"{of_x}_OUT", "residuals": "RESIDUALS'", "rank": "RANK"}
        return Kernel("SOLVE_WIDE" if wide else "SOLVE_TALL", slots)
    slots |= {"solution_bar": f"{of_x}_SIDE", "A_bar": f"MATRIX_OUT{turn}", "B_bar": f"{of_B}_OUT"}
    return Kernel("GRADIENT", slots | {"weights_bar": "WEIGHTS_OUT"})


def _final_vjp(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
    """Return the gradients, with those through the solution from the kernel."""
    if cotangents[1] is None:
        return lstsq_vjp(call, cotangents, needs)
    return lstsq_vjp(
        call,
        cotangents,
        needs,
        lambda call, x_bar, needs: final_gradients(LSTSQ, call, (x_bar, None, None), needs),
    )


def _sample(request: SampleRequest) -> dict[str, Any]:
    known = known_system(request)
    T, L, s = known["T"], known["L"], known["s"]
    if request.rows >= request.columns:
        return {**known, "A": T, "B": L, "solution_bar": s}
    return {
        "A": adjoint(T),
        "B": s,
        "solution_bar": L,
        "ridge": known["ridge"],
        "rtol": known["rtol"],
    }


#: Only a tall system takes weights.
LSTSQ: Operation = register(
    Operation(
        "lstsq",
        number=1,
        operands=SYSTEM,
        results=lambda settings: FIT,
        settings=LstsqSettings,
        detour=lambda call: (
            solve_operands if call.operands[2] is not None and is_wide(call.operands[0]) else None
        ),
        formulas={
            Route.EMPTY: _of_empty,
            Route.SHARED: lambda call: by_sharing(LSTSQ, call),
            Route.SPLIT: lambda call: by_splitting(LSTSQ, call),
            Route.SKETCH: _by_sketch,
            Route.LU: lambda call: lstsq_by_lu(
                call.operands[0], call.operands[1], options_of(call)
            ),
            **by_each_factorization(_by_factors),
        },
        kernel=_kernel,
        gradient_kernel=lambda call, cotangents: (
            _kernel(call, True) if cotangents[1] is None else None
        ),
        sample=_sample,
        jvp=lstsq_jvp,
        vjp=lstsq_vjp,
        final_vjp=_final_vjp,
    )
)
