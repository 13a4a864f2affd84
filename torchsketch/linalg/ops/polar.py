"""The polar factor, which is the nearest orthogonal matrix."""

from __future__ import annotations

from typing import Any

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    Arrays,
    Call,
    adjoint,
    adjoint_times,
    backend_of,
    hermitian_sum,
    identity,
    is_moderate,
    matmul,
    on_own_device,
    outside_of,
)
from torchsketch.linalg._calling import apply, call_operation
from torchsketch.linalg._operation import Operation, Parameter
from torchsketch.linalg._routes import Route
from torchsketch.linalg.derivatives import DIAGONAL_SOLVE, Sides, over_pairs, skew, value_errors
from torchsketch.linalg.ops._decomposition import FactorSettings, decomposition, with_vectors
from torchsketch.linalg.ops._solver import is_wide
from torchsketch.linalg.ops.qr import through_triangle
from torchsketch.linalg.solvers import accurate_svd, at_unit_scale, phase_of
from torchsketch.native import Kernel


@on_own_device
def nearest_orthogonal(A: ArrayLike, /, *, proper: bool = False) -> ArrayOut:
    """The nearest matrix with orthonormal columns (rows, if wide): the polar factor U Vh.

    Derivatives divide by sums of two singular values, so equal values do no harm. Where such a sum
    is zero the result is one of many, and does not turn towards the others.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Real or complex. An item that holds NaN or inf gives NaN alone.
    proper : bool, default False
        Give the nearest rotation, whose determinant is 1.

    Returns
    -------
    array, shape (..., m, n)
        The nearest such matrices in the Frobenius norm.

    Raises
    ------
    ValueError
        If `proper` is set and A is complex or not square.

    Examples
    --------
    >>> from torchsketch import nearest_orthogonal
    >>> nearest_orthogonal([[2.0, 0.0], [0.0, -1.0]], proper=True)
    array([[1., 0.],
           [0., 1.]])
    """
    matrix: Any = A
    settings = FactorSettings(backend_of(A).is_differentiated(matrix), bool(proper))
    return call_operation(POLAR, (A,), settings)[0]


def require_rotation(rows: int, columns: int, like: Array, described: str) -> None:
    if backend_of(like).is_complex(like) or rows != columns:
        raise ValueError(
            f"proper=True asks for a rotation, which is real and square, but {described} "
            f"is {rows}x{columns} and has dtype {like.dtype}; leave it out"
        )


def _check(call: Call) -> None:
    if call.settings.proper:
        (A,) = call.operands
        require_rotation(A.shape[-2], A.shape[-1], A, "A")


def _of_transpose(operands: Arrays, settings: FactorSettings) -> Arrays:
    transpose = backend_of(operands[0]).transpose
    Q, *others = apply(POLAR, (transpose(operands[0]),), settings)
    return transpose(Q), *others


def _by_lapack(call: Call) -> Arrays:
    (A,), backend, xp = call.operands, call.backend, call.backend.xp

    def decompose(A: Array) -> Arrays:
        U, S, Vh = accurate_svd(A)
        if call.settings.proper:
            (determinant,) = backend.factorized(lambda x: [xp.linalg.det(x)], matmul(U, Vh))
            signs = xp.concat([xp.ones_like(S[..., 1:]), phase_of(determinant)[..., None]], axis=-1)
            U, S = U * signs[..., None, :], S * signs
        return (matmul(U, Vh), adjoint(Vh), S) if call.settings.all_factors else [matmul(U, Vh)]

    return decompose(A) if is_moderate(A) else at_unit_scale(decompose, A, 2)


def _derivative(call: Call, X: Array) -> Array:
    """Return the change of Q along X. This map is its own adjoint.

    With A = Q P, the change is Q Y + (I - Q Q') X P^-1, where P Y + Y P = Q'X - X'Q.
    """
    (A,), backend, (Q, V, values) = call.operands, call.backend, with_vectors(POLAR, call)
    V, values, P = (
        backend.constant(V),
        backend.constant(values),
        hermitian_sum(adjoint_times(Q, A)) / 2,
    )
    gains = over_pairs(values, value_errors(values, matmul(backend.constant(Q), V), V), 1)

    def solve(C: Array) -> Array:
        return DIAGONAL_SOLVE((P, C, V, gains), Sides(both=True))[0]

    # Y is skew, and its other part would be rounding error over the least value.
    within = matmul(Q, skew(solve(skew(adjoint_times(Q, X)))) / 2)
    if X.shape[-2] == X.shape[-1]:
        return within
    inverse = solve(backend.broadcast_to(2 * identity(X.shape[-1], X), P.shape))
    return within + matmul(outside_of(Q, X), inverse)


_RESULTS = Parameter("Q", "mn"), Parameter("V", "nn", "basis"), Parameter("values", "n", "real")
_SLOTS = {"A": "GIVEN", "Q": "LEFT_OUT", "V": "RIGHT_OUT", "values": "VALUES_OUT"}
_GRADIENT = Kernel(
    "POLAR_GRADIENT",
    {"Q": "GIVEN", "Q_bar": "LEFT_BAR", "V": "RIGHT", "values": "VALUES", "A_bar": "LEFT_OUT"},
)
#: Takes an A that is not wide. For a rotation, the last value has the sign of the determinant.
POLAR: Operation = decomposition(
    "polar",
    number=3,
    results=lambda settings: _RESULTS if settings.all_factors else _RESULTS[:1],
    check=_check,
    detour=lambda call: _of_transpose if is_wide(call.operands[0]) else None,
    formula=_by_lapack,
    formulas={Route.SLABS: lambda call: through_triangle(POLAR, call)},
    kernel=lambda call: Kernel("ROTATION" if call.settings.proper else "POLAR", _SLOTS),
    gradient_kernel=lambda call, cotangents: _GRADIENT if call.settings.all_factors else None,
    jvp=lambda call, tangents: [_derivative(call, tangents[0]), None, None][: len(call.outputs)],
    vjp=lambda call, cotangents, needs: [
        None if cotangents[0] is None else _derivative(call, cotangents[0])
    ],
)
