"""The singular value decomposition."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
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
    hermitian_sum,
    is_moderate,
    matmul,
    on_own_device,
    outside_of,
    total,
    variation,
)
from torchsketch.linalg._calling import apply, call_operation
from torchsketch.linalg._operation import Operation, Parameter
from torchsketch.linalg._plan import final_gradients
from torchsketch.linalg._routes import Route
from torchsketch.linalg.derivatives import (
    Ties,
    diagonal_matrix,
    keeping_phases,
    over_pairs,
    perturbed,
    real_diagonal,
    reciprocal,
    skew,
    through_phases,
    value_errors,
)
from torchsketch.linalg.ops._decomposition import WHOLE, FactorSettings, decomposition, with_vectors
from torchsketch.linalg.ops._solver import is_wide
from torchsketch.linalg.ops.qr import QR, through_triangle
from torchsketch.linalg.solvers import at_unit_scale, with_fixed_phases
from torchsketch.native import Kernel

_VALUES_ONLY, _FLAGGING_TIES = FactorSettings(all_factors=False), FactorSettings(flags_ties=True)


class SVDResult(NamedTuple):
    """A = U diag(S) Vh."""

    U: ArrayOut
    S: ArrayOut
    Vh: ArrayOut


@on_own_device
def svd(A: ArrayLike, /, *, full_matrices: bool = False) -> SVDResult:
    """The singular value decomposition A = U diag(S) Vh of each matrix in a batch.

    The largest entry of each right vector is real and positive. Derivatives are finite at any rank:
    two equal values add nothing for turning their vectors into each other.

    .. warning:: Where values are equal and the loss uses both them and their vectors, as
       ``U f(S) Vh`` does, the true gradient cannot be known. The one given is finite, but wrong.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Real or complex. An item that holds NaN or inf gives NaN alone.
    full_matrices : bool, default False
        Complete U and Vh to square matrices.

    Returns
    -------
    U : array, shape (..., m, k)
        The left singular vectors as columns, for k = min(m, n).
    S : array, shape (..., k)
        The singular values, in descending order.
    Vh : array, shape (..., k, n)
        The conjugated right singular vectors as rows.

    Raises
    ------
    ValueError
        If A has fewer than two axes.

    Examples
    --------
    >>> from torchsketch import svd
    >>> svd([[0.0, -2.0], [3.0, 0.0]]).U.round(6) + 0
    array([[ 0., -1.],
           [ 1.,  0.]])
    """
    return svd_of(A, full_matrices, flags_ties=False)


def svd_of(A: Any, full_matrices: bool, *, flags_ties: bool) -> SVDResult:
    """Return `svd` of A. With `flags_ties`, a derivative that a tie leaves unknown is NaN."""
    settings = _FLAGGING_TIES if flags_ties else WHOLE
    return SVDResult(*call_operation(SVD, (A,), settings, _completed if full_matrices else None))


@on_own_device
def svdvals(A: ArrayLike, /) -> ArrayOut:
    """The singular values of each matrix in a batch.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Real or complex. An item that holds NaN or inf gives NaN alone.

    Returns
    -------
    array, shape (..., min(m, n))
        Real, and in descending order.

    Raises
    ------
    ValueError
        If A has fewer than two axes.

    Examples
    --------
    >>> from torchsketch import svdvals
    >>> svdvals([[0.0, -2.0], [3.0, 0.0]])
    array([3., 2.])
    """
    matrix: Any = A
    if backend_of(A).is_differentiated(matrix):
        return call_operation(SVD, (A,), WHOLE)[1]
    return call_operation(SVD, (A,), _VALUES_ONLY)[0]


def _complement(U: Array) -> Array:
    """Return orthonormal columns that complete those of U, and turn no more than they must."""
    backend, (*batch, m, k) = backend_of(U), U.shape
    padded = backend.side_by_side([backend.constant(U), backend.full((*batch, m, m - k), 0, U)])
    (rest,) = with_fixed_phases(apply(QR, (padded,), WHOLE)[0][..., k:])
    if not backend.is_differentiated(U):
        return rest
    return perturbed(rest, -matmul(U, variation(adjoint_times(U, rest))))


def _completed(operands: Arrays, settings: FactorSettings) -> Arrays:
    backend, (U, S, Vh) = backend_of(operands[0]), apply(SVD, operands, settings)
    if U.shape[-2] > U.shape[-1]:
        U = backend.side_by_side([U, _complement(U)])
    if Vh.shape[-1] > Vh.shape[-2]:
        Vh = backend.xp.concat([Vh, adjoint(_complement(adjoint(Vh)))], axis=-2)
    return U, S, Vh


def _by_lapack(call: Call) -> Arrays:
    (A,), backend, all_factors = call.operands, call.backend, call.settings.all_factors

    def decompose(A: Array) -> Arrays:
        if not all_factors:
            return [backend.svdvals(A)]
        U, S, Vh = backend.svd(A)
        V, U = with_fixed_phases(adjoint(Vh), U)
        return U, S, adjoint(V)

    return decompose(A) if is_moderate(A) else at_unit_scale(decompose, A, int(all_factors))


def _by_slabs(call: Call) -> Arrays:
    if not is_wide(call.operands[0]):
        return through_triangle(SVD, call)
    results = through_triangle(SVD, call.map(adjoint))
    if not call.settings.all_factors:
        return results
    V, U = with_fixed_phases(results[0], adjoint(results[2]))
    return U, results[1], adjoint(V)


def _tangents(factors: Arrays, dA: Array) -> Arrays:
    """Return the tangents of U, S and Vh.

    With P = U' dA V, the vectors turn alike by P's Hermitian part, and apart by the rest.
    """
    U, S, Vh = factors
    V, k = adjoint(Vh), S.shape[-1]
    errors = value_errors(S, U, V)
    inverse, image = reciprocal(S, errors)[..., None, :], matmul(dA, V)
    P = adjoint_times(U, image)
    alike = hermitian_sum(P) * over_pairs(S, errors, -1) / 2
    apart = skew(P) * over_pairs(S, errors, 1) / 2
    dU, dV = matmul(U, alike + apart), matmul(V, alike - apart)
    if U.shape[-2] > k:
        dU = dU + (image - matmul(U, P)) * inverse
    if V.shape[-2] > k:
        dV = dV + outside_of(V, adjoint_times(dA, U)) * inverse
    dV, dU = keeping_phases((V, U), (dV, dU))
    return dU, real_diagonal(P), adjoint(dV)


def _gradient(factors: Arrays, cotangents: Arrays) -> Array:
    (U, S, Vh), (U_bar, S_bar, Vh_bar) = factors, cotangents
    V, k = adjoint(Vh), S.shape[-1]
    if U_bar is None and Vh_bar is None:
        return matmul(U * S_bar[..., None, :], Vh)
    V_bar = through_phases((V, U), (Vh_bar if Vh_bar is None else adjoint(Vh_bar), U_bar))
    J, K = (x if x is None else skew(adjoint_times(X, x)) for X, x in ((U, U_bar), (V, V_bar)))
    errors = value_errors(S, U, V)
    alike, apart = total(J, K), total(J, K if K is None else -K)
    core = (alike * over_pairs(S, errors, -1) + apart * over_pairs(S, errors, 1)) / 2
    left = matmul(U, core if S_bar is None else core + diagonal_matrix(S_bar, U))
    inverse = reciprocal(S, errors)[..., None, :]
    if U_bar is not None and U.shape[-2] > k:
        left = left + outside_of(U, U_bar) * inverse
    if V_bar is not None and V.shape[-2] > k:
        return matmul(left, Vh) + matmul(U * inverse, adjoint(outside_of(V, V_bar)))
    return matmul(left, Vh)


def _ties(call: Call) -> Ties:
    U, S, Vh = call.outputs
    return Ties(S, value_errors(S, U, adjoint(Vh)), zero_ties=U.shape[-2] != Vh.shape[-1])


def _jvp(call: Call, tangents: Arrays) -> Arrays:
    dU, dS, dVh = _tangents(with_vectors(SVD, call), tangents[0])
    if call.settings.flags_ties:  # Forward mode cannot see the loss, so every tied vector is NaN.
        flags = _ties(call).nan_for_vectors(dS)
        dU, dVh = dU + flags, dVh + call.backend.transpose(flags)
    return (dU, dS, dVh) if call.settings.all_factors else [dS]


def _may_be_unknown(call: Call, cotangents: Arrays) -> bool:
    """Return whether ties are to be flagged, and the loss uses both values and vectors."""
    if not call.settings.flags_ties or cotangents[1] is None:
        return False
    return cotangents[0] is not None or cotangents[2] is not None


def _vjp(call: Call, cotangents: Arrays, needs: Sequence[bool], is_final: bool = False) -> Arrays:
    if not _may_be_unknown(call, cotangents):
        whole = cotangents if call.settings.all_factors else (None, *cotangents, None)
        return [_gradient(with_vectors(SVD, call), whole)]
    rule = partial(final_gradients, SVD) if is_final else _vjp
    (A_bar,), (U_bar, S_bar, Vh_bar) = (
        rule(call._replace(settings=WHOLE), cotangents, needs),
        cotangents,
    )
    as_rows = [x for x in (U_bar if U_bar is None else adjoint(U_bar), Vh_bar) if x is not None]
    return [A_bar + _ties(call).nan_if_unknown(S_bar, adjoint(call.backend.side_by_side(as_rows)))]


def _kernel(call: Call) -> Kernel:
    if is_wide(call.operands[0]):
        return Kernel(
            "WIDE_SVD", {"A": "GIVEN'", "U": "RIGHT_OUT", "S": "VALUES_OUT", "Vh": "LEFT_OUT'"}
        )
    return Kernel("SVD", {"A": "GIVEN", "U": "LEFT_OUT", "S": "VALUES_OUT", "Vh": "RIGHT_OUT'"})


def _gradient_kernel(call: Call, cotangents: Arrays) -> Kernel | None:
    if not call.settings.all_factors or _may_be_unknown(call, cotangents):
        return None
    slots = {
        "U": "GIVEN",
        "U_bar": "LEFT_BAR",
        "Vh": "RIGHT'",
        "Vh_bar": "RIGHT_BAR'",
        "A_bar": "LEFT_OUT",
    }
    if is_wide(call.operands[0]):
        slots = {
            "U": "RIGHT",
            "U_bar": "RIGHT_BAR",
            "Vh": "GIVEN'",
            "Vh_bar": "LEFT_BAR'",
            "A_bar": "LEFT_OUT'",
        }
    return Kernel("SVD_GRADIENT", {**slots, "S": "VALUES", "S_bar": "VALUES_BAR"})


_RESULTS = Parameter("U", "mr"), Parameter("S", "r", "real"), Parameter("Vh", "rn")
SVD: Operation = decomposition(
    "svd",
    number=2,
    results=lambda settings: _RESULTS if settings.all_factors else _RESULTS[1:2],
    formula=_by_lapack,
    formulas={Route.SLABS: _by_slabs},
    kernel=_kernel,
    gradient_kernel=_gradient_kernel,
    jvp=_jvp,
    vjp=_vjp,
    final_vjp=partial(_vjp, is_final=True),
)
