"""The QR factorization, and the route that takes any decomposition of a long matrix through it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    Arrays,
    Call,
    adjoint,
    adjoint_times,
    backend_of,
    identity,
    is_moderate,
    matmul,
    namespace,
    on_own_device,
    total,
    unit_scale,
)
from torchsketch.linalg._calling import call_operation
from torchsketch.linalg._operation import Operation, Parameter
from torchsketch.linalg._plan import evaluate
from torchsketch.linalg._routes import Route, slab_rows
from torchsketch.linalg.derivatives import TIE_EPS, halved_diagonal, real_diagonal, skew
from torchsketch.linalg.ops._decomposition import WHOLE, decomposition
from torchsketch.linalg.ops._solver import is_wide
from torchsketch.linalg.solvers import at_unit_scale, phase_of
from torchsketch.native import Kernel


class QRResult(NamedTuple):
    """A = Q R."""

    Q: ArrayOut
    R: ArrayOut


@on_own_device
def qr(A: ArrayLike, /) -> QRResult:
    """The factorization A = Q R of each matrix in a batch, by Householder reflections.

    Q is orthonormal at any rank, and the diagonal of R is real and not negative. In derivatives, a
    column of Q whose pivot is zero moves only as far as it must to stay orthonormal.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Real or complex. An item that holds NaN or inf gives NaN alone.

    Returns
    -------
    Q : array, shape (..., m, k)
        Orthonormal columns, for k = min(m, n).
    R : array, shape (..., k, n)
        Upper triangular.

    Raises
    ------
    ValueError
        If A has fewer than two axes.

    Examples
    --------
    >>> from torchsketch import qr
    >>> qr([[3.0, 5.0], [4.0, 0.0]]).R.round(6)
    array([[5., 3.],
           [0., 4.]])
    """
    return QRResult(*call_operation(QR, (A,), WHOLE))


def _with_positive_diagonal(A: Array) -> Arrays:
    xp, (Q, R) = namespace(A), backend_of(A).qr(A)
    diagonal = xp.linalg.diagonal(R)  # LAPACK leaves it real.
    signs = phase_of(xp.real(diagonal) if backend_of(A).is_complex(A) else diagonal)
    return Q * signs[..., None, :], R * signs[..., None] + 0


def _by_lapack(call: Call) -> Arrays:
    """Return the library's QR, with each column on a scale of its own, which leaves Q as it is."""
    (A,) = call.operands
    if is_moderate(A):
        return _with_positive_diagonal(A)
    return at_unit_scale(_with_positive_diagonal, A, 1, unit_scale(A, -2))


def _by_slabs(A: Array, wants_q: bool) -> tuple[Any, Array]:
    """Return Q and R. Slabs are factored as a batch, and then their triangles with the rest."""
    backend, (*batch, m, n) = backend_of(A), A.shape
    xp, count = backend.xp, m // slab_rows(n)
    covered = m - m % count
    slabs = xp.reshape(A[..., :covered, :], (*batch, count, m // count, n))
    Q, triangles = evaluate(QR, (slabs,), WHOLE)
    stacked = xp.concat(
        [xp.reshape(triangles, (*batch, count * n, n)), A[..., covered:, :]], axis=-2
    )
    joining, R = evaluate(QR, (stacked,), WHOLE)
    if not wants_q:
        return None, R
    parts = xp.reshape(joining[..., : count * n, :], (*batch, count, n, n))
    Q = xp.reshape(matmul(Q, parts), (*batch, covered, n))
    return Q if covered == m else xp.concat([Q, joining[..., count * n :, :]], axis=-2), R


def through_triangle(operation: Operation, call: Call) -> Arrays:
    """Take the route SLABS: decompose the R of a tall A, and multiply any left factor by Q."""
    first = operation.results(call.settings)[0]
    has_left = first is not None and "m" in first.axes
    Q, R = _by_slabs(call.operands[0], has_left)
    left, *others = evaluate(operation, (R, *call.operands[1:]), call.settings)
    return matmul(Q, left) if has_left else left, *others


class _Triangle:
    """The leading square of R. A column whose pivot is only rounding error counts as absent."""

    def __init__(self, R: Array) -> None:
        backend, size = backend_of(R), R.shape[-2]
        xp, self._scale = backend.xp, unit_scale(R[..., :size], -2)
        R = R[..., :size] * self._scale
        pivots = real_diagonal(backend.constant(R))[..., None]
        is_noise = pivots <= backend.eps(R.dtype) * (size + TIE_EPS)
        self._R = xp.where(is_noise, identity(size, R), R)
        self._kept = backend.transpose(backend.cast(~is_noise, R.dtype))

    def divided(self, X: Array) -> Array:
        """Return X R^-1."""
        solve = backend_of(X).solve_upper
        return adjoint(solve(self._R, adjoint(X * self._scale), adjoint=True)) * self._kept

    def divided_by_adjoint(self, X: Array) -> Array:
        return adjoint(backend_of(X).solve_upper(self._R, adjoint(X * self._kept))) * self._scale


def _jvp(call: Call, tangents: Arrays) -> Arrays:
    """Return the tangents. Q turns within its span by just as much as keeps R triangular."""
    (Q, R), (dA,) = call.outputs, tangents
    moved = _Triangle(R).divided(dA[..., : R.shape[-2]])
    inside = adjoint_times(Q, moved)
    turn = skew(halved_diagonal(inside))
    dQ = matmul(Q, turn) if Q.shape[-2] == Q.shape[-1] else moved + matmul(Q, turn - inside)
    return dQ, namespace(R).triu(adjoint_times(Q, dA) - matmul(turn, R))


def _vjp(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
    (Q, R), (Q_bar, R_bar) = call.outputs, cotangents
    backend, (*batch, k, n) = backend_of(Q), R.shape
    inside = Q_bar if Q_bar is None else adjoint_times(Q, Q_bar)
    R_bar = R_bar if R_bar is None else backend.xp.triu(R_bar)
    turn = halved_diagonal(
        skew(total(inside, R_bar if R_bar is None else -matmul(R_bar, adjoint(R))))
    )
    has_outside = Q_bar is not None and Q.shape[-2] > k
    leading = _Triangle(R).divided_by_adjoint(
        Q_bar + matmul(Q, turn - inside) if has_outside else matmul(Q, turn)
    )
    if n > k:
        leading = backend.side_by_side([leading, backend.full((*batch, k, n - k), 0, Q)])
    return [total(leading, R_bar if R_bar is None else matmul(Q, R_bar))]


_RESULTS = Parameter("Q", "mr"), Parameter("R", "rn")
_TALL = Kernel("QR", {"A": "GIVEN", "Q": "LEFT_OUT", "R": "RIGHT_OUT'"})
_WIDE = Kernel("WIDE_QR", {"A": "GIVEN'", "Q": "RIGHT_OUT", "R": "LEFT_OUT'"})
_GRADIENT = Kernel(
    "QR_GRADIENT",
    {"Q": "GIVEN", "Q_bar": "LEFT_BAR", "R": "RIGHT", "R_bar": "RIGHT_BAR", "A_bar": "LEFT_OUT"},
)
QR: Operation = decomposition(
    "qr",
    number=6,
    results=lambda settings: _RESULTS,
    formula=_by_lapack,
    formulas={Route.SLABS: lambda call: _by_slabs(call.operands[0], wants_q=True)},
    kernel=lambda call: _WIDE if is_wide(call.operands[0]) else _TALL,
    gradient_kernel=lambda call, cotangents: None if is_wide(call.operands[0]) else _GRADIENT,
    jvp=_jvp,
    vjp=_vjp,
)
