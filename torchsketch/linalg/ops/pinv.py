"""The pseudoinverse and the rank."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, overload

import numpy as np

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    Arrays,
    ArrayT,
    Call,
    HostArray,
    HostData,
    PerItem,
    adjoint,
    backend_of,
    from_lower_triangle,
    identity,
    on_own_device,
    zeros_like,
)
from torchsketch.linalg._calling import apply, call_operation, register
from torchsketch.linalg._operation import Operation, Parameter, SampleRequest
from torchsketch.linalg._routes import Route
from torchsketch.linalg.derivatives import Linearization, Tangents, form_gradients, image_tangent
from torchsketch.linalg.ops._known import known_system
from torchsketch.linalg.ops._solver import (
    FILTER,
    FILTER_SLOTS,
    RANK,
    as_tall,
    by_each_factorization,
    is_wide,
    only_needed,
    options_of,
)
from torchsketch.linalg.ops.solves import solver_for
from torchsketch.linalg.solvers import pinv_by, pinv_by_lu
from torchsketch.native import Kernel


class PinvSettings(NamedTuple):
    check_finite: bool = False
    #: As in Filter.
    single: bool = False


_USUAL, _CHECKING = PinvSettings(), PinvSettings(check_finite=True)


@overload
def pinv(
    A: ArrayT,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    hermitian: bool = False,
    return_rank: Literal[False] = False,
    check_finite: bool = False,
) -> ArrayT: ...


@overload
def pinv(
    A: ArrayT,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    hermitian: bool = False,
    return_rank: Literal[True],
    check_finite: bool = False,
) -> tuple[ArrayT, ArrayT]: ...


@overload
def pinv(
    A: HostData,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    hermitian: bool = False,
    return_rank: Literal[False] = False,
    check_finite: bool = False,
) -> HostArray: ...


@overload
def pinv(
    A: HostData,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    hermitian: bool = False,
    return_rank: Literal[True],
    check_finite: bool = False,
) -> tuple[HostArray, HostArray]: ...


@overload
def pinv(
    A: ArrayLike,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    hermitian: bool = False,
    return_rank: bool,
    check_finite: bool = False,
) -> Any: ...


@on_own_device
def pinv(
    A: Any,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    hermitian: bool = False,
    return_rank: bool = False,
    check_finite: bool = False,
) -> Any:
    """The Moore-Penrose pseudoinverse of each matrix in a batch.

    With ``A = U diag(s) V'``, the result is ``V diag(f) U'``. Here ``f = s / (s^2 + ridge)`` for
    ``s > max(atol, rtol * max(s))``, and f is 0 for the rest. It costs O(m n min(m, n)) per matrix,
    and is differentiable in `A` and `ridge`.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Of any rank, real or complex.
    rtol : float or array_like, shape (...), optional
        The cutoff, relative to the largest singular value. The default is ``eps * min(M, max(N,
        128))`` for the long side M and the short side N, and 0 where `atol` or `ridge` is positive.
    atol : float or array_like, shape (...), optional
        The absolute cutoff.
    ridge : float or array_like, shape (...), optional
        Damps the small singular values, which makes the result smooth across changes of rank.
    hermitian : bool, default False
        Read only the lower triangle, and take A to be Hermitian.
    return_rank : bool, default False
        Also return the ranks.
    check_finite : bool, default False
        Raise for an item that holds NaN or inf. Otherwise that item alone gives NaN and rank -1.

    Returns
    -------
    X : array, shape (..., n, m)
        In the library, device and dtype of `A`.
    rank : array of int, shape (...)
        How many singular values each item kept. It is returned only with `return_rank`.

    Raises
    ------
    ValueError
        If A has fewer than two axes, an option is negative, `hermitian` is set and A is not square,
        or `check_finite` finds NaN or inf.
    TypeError
        If A is sparse, or does not hold numbers.

    Examples
    --------
    >>> from torchsketch import pinv
    >>> pinv([[2.0, 0.0], [0.0, 4.0], [0.0, 0.0]]).round(3) + 0
    array([[0.5 , 0.  , 0.  ],
           [0.  , 0.25, 0.  ]])
    """
    through = _of_lower_triangle if hermitian else None
    settings = _CHECKING if check_finite else _USUAL
    X, rank = call_operation(PINV, (A, ridge, rtol, atol), settings, through)
    return (X, rank) if return_rank else X


@on_own_device
def matrix_rank(
    A: ArrayLike, /, *, rtol: PerItem | None = None, atol: PerItem | None = None
) -> ArrayOut:
    """How many singular values of each matrix `pinv` keeps.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Real or complex.
    rtol, atol : float or array_like, shape (...), optional
        The relative and absolute cutoffs for singular values, as in `pinv`.

    Returns
    -------
    array of int, shape (...)
        The ranks, with -1 for an item that holds NaN or inf.

    Raises
    ------
    ValueError
        If A has fewer than two axes, or a cutoff is negative.

    Examples
    --------
    >>> from torchsketch import matrix_rank
    >>> int(matrix_rank([[1.0, 2.0], [2.0, 4.0]]))
    1
    """
    matrix: Any = A
    return pinv(backend_of(A).constant(matrix), rtol=rtol, atol=atol, return_rank=True)[1]


def _of_lower_triangle(operands: Arrays, settings: PinvSettings) -> Arrays:
    A, *options = operands
    if A.shape[-2] != A.shape[-1]:
        raise ValueError(
            f"hermitian=True needs square matrices, but A has shape {tuple(A.shape)}; leave it out"
        )
    return apply(PINV, (from_lower_triangle(A), *options), settings)


def _of_empty(call: Call) -> Arrays:
    A, backend = call.operands[0], call.backend
    return zeros_like(adjoint(A)), backend.full(A.shape[:-2], 0, A, backend.xp.int64)


def _linearized_pinv(call: Call) -> tuple[Linearization, Array]:
    A = call.operands[0]
    at = Linearization(
        solver_for(call.settings), as_tall(A, A), None, options_of(call), call.outputs[1]
    )
    return at, identity(at.T.shape[-1], A)


def _jvp(call: Call, tangents: Arrays) -> Arrays:
    (at, eye), A, (dA, dridge, *_) = _linearized_pinv(call), call.operands[0], tangents
    d = Tangents(at.scaled(as_tall(dA, A)), None, at.scaled_as_ridge(dridge))
    return as_tall(adjoint(at.scaled(image_tangent(at, d, eye, None))), A), None


def _vjp(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
    (at, eye), A = _linearized_pinv(call), call.operands[0]
    gradients = form_gradients(
        at, at.scaled(adjoint(as_tall(cotangents[0], A))), eye, in_T=needs[0]
    )
    return only_needed(
        [as_tall(at.scaled(gradients.T), A), at.scaled_as_ridge(gradients.ridge)], needs
    )


def _kernel(code: str, call: Call) -> Kernel:
    """Return the kernel for the tall orientation T. It gives T S, the adjoint of T's inverse."""
    like_A, like_X = ("'", "") if is_wide(call.operands[0]) else ("", "'")
    slots = {"A": f"MATRIX{like_A}", "A_bar": f"MATRIX_OUT{like_A}", "X_bar": f"LONG_SIDE{like_X}"}
    forward = {"X": f"MATRIX_OUT{like_X}", "rank": "RANK"}
    backward = {"X": f"INVERSE{like_X}"}
    return Kernel(code, slots | (forward if code == "PINV" else backward) | FILTER_SLOTS)


def _sample(request: SampleRequest) -> dict[str, Any]:
    known = known_system(request._replace(nrhs=min(request[:2])))
    # With a part along T, the gradient in the ridge does not cancel. It grows as 1 / ridge.
    T, ridge = known["T"], known["ridge"][:, None, None]
    L = known["L"] * np.where(ridge > 0, ridge, 1) + np.nan_to_num(T) * (ridge > 0)
    A, X_bar = (adjoint(T), L) if request.rows < request.columns else (T, adjoint(L))
    return {**known, "A": A, "X_bar": X_bar}


_RESULTS = Parameter("X", "nm"), RANK
PINV: Operation = register(
    Operation(
        "pinv",
        number=0,
        operands=(Parameter("A", "mn"), *FILTER),
        results=lambda settings: _RESULTS,
        settings=PinvSettings,
        formulas={
            Route.EMPTY: _of_empty,
            Route.LU: lambda call: pinv_by_lu(call.operands[0], options_of(call)),
            **by_each_factorization(
                lambda factorize, call: pinv_by(factorize, call.operands[0], options_of(call))
            ),
        },
        kernel=partial(_kernel, "PINV"),
        gradient_kernel=lambda call, cotangents: _kernel("GRADIENT", call),
        sample=_sample,
        jvp=_jvp,
        vjp=_vjp,
    )
)
