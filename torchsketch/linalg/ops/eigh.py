"""The eigenvalues and eigenvectors of a Hermitian matrix."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    Arrays,
    Call,
    adjoint,
    adjoint_times,
    backend_of,
    from_lower_triangle,
    is_moderate,
    matmul,
    on_own_device,
    total,
    unit_scale,
)
from torchsketch.linalg._calling import call_operation
from torchsketch.linalg._operation import Operation, Parameter, SampleRequest
from torchsketch.linalg._plan import final_gradients
from torchsketch.linalg.derivatives import (
    Ties,
    diagonal_matrix,
    halved_diagonal,
    keeping_phases,
    over_pairs,
    real_diagonal,
    skew,
    through_phases,
    value_errors,
)
from torchsketch.linalg.ops._decomposition import WHOLE, FactorSettings, decomposition
from torchsketch.linalg.ops._known import known_bases
from torchsketch.linalg.solvers import accurate_eigh, at_unit_scale, with_fixed_phases
from torchsketch.native import Kernel

_FLAGGING_TIES = FactorSettings(flags_ties=True)


class EighResult(NamedTuple):
    """A = eigenvectors diag(eigenvalues) eigenvectors'."""

    eigenvalues: ArrayOut
    eigenvectors: ArrayOut


@on_own_device
def eigh(A: ArrayLike, /) -> EighResult:
    """The eigenvalues and eigenvectors of each Hermitian matrix in a batch.

    The largest entry of each vector is real and positive. Derivatives are finite everywhere: two
    equal values add nothing for turning their vectors into each other.

    A positive definite matrix D C D with a diagonal D, such as a covariance in mixed units, has
    each eigenvalue to a relative error of n eps cond(C).

    .. warning:: Where values are equal and the loss uses both them and their vectors, as
       ``V f(w) V'`` does, the true gradient cannot be known. The one given is finite, but wrong.

    Parameters
    ----------
    A : array_like, shape (..., n, n)
        Only its lower triangle is read, and so only that has a gradient.

    Returns
    -------
    eigenvalues : array, shape (..., n)
        Real, and in ascending order.
    eigenvectors : array, shape (..., n, n)
        Orthonormal columns, in the same order.

    Raises
    ------
    ValueError
        If the matrices are not square.

    Examples
    --------
    >>> from torchsketch import eigh
    >>> eigh([[2.0, 0.0], [1.0, 2.0]]).eigenvalues.round(6)
    array([1., 3.])
    """
    return eigh_of(A, flags_ties=False)


def eigh_of(A: Any, *, flags_ties: bool) -> EighResult:
    """Return `eigh` of A. With `flags_ties`, a derivative that a tie leaves unknown is NaN."""
    return EighResult(*call_operation(EIGH, (A,), _FLAGGING_TIES if flags_ties else WHOLE))


def _require_square(call: Call) -> None:
    shape = tuple(call.operands[0].shape)
    if shape[-2] != shape[-1]:
        raise ValueError(f"eigh needs square matrices, but A has shape {shape}; svd takes any")


def _sparing_the_diagonal(A: Array, scale: Array) -> Array:
    """Return a larger scale for each item whose least diagonal entry would be nearly subnormal."""
    backend = backend_of(A)
    xp, limits = backend.xp, backend.xp.finfo(scale.dtype)
    least = xp.min(xp.abs(xp.linalg.diagonal(A)), axis=-1)[..., None, None]
    is_at_risk = (least > 0) & (least * scale < limits.smallest_normal / limits.eps)
    most = 2.0 ** (112 if backend.is_single(A.dtype) else 1000)
    return xp.where(is_at_risk & (scale < 1), xp.minimum(scale * most, xp.ones_like(scale)), scale)


def _by_lapack(call: Call) -> Arrays:
    def decompose(A: Array) -> Arrays:
        values, V = accurate_eigh(A)
        return values, *with_fixed_phases(V)

    if is_moderate(call.operands[0]):
        return decompose(call.operands[0])
    A = from_lower_triangle(call.operands[0])
    return at_unit_scale(decompose, A, 0, _sparing_the_diagonal(A, unit_scale(A)))


def _errors(call: Call) -> Array:
    values, V = call.outputs
    return value_errors(values, V, V, are_squares=True)


def _jvp(call: Call, tangents: Arrays) -> Arrays:
    """Return the tangents of the values and the vectors.

    With P = V' dA V, value i moves by P_ii, and its vector towards j by P_ji over their gap.
    """
    (values, V), errors = call.outputs, _errors(call)
    P = matmul(adjoint(V), from_lower_triangle(tangents[0]), V)
    (dV,) = keeping_phases([V], [matmul(V, P * over_pairs(values, errors, -1))])
    if call.settings.flags_ties:  # Forward mode cannot see the loss, so every tied vector is NaN.
        dV = dV + Ties(values, errors, zero_ties=False).nan_for_vectors(values)
    return real_diagonal(P), dV


def _may_be_unknown(call: Call, cotangents: Arrays) -> bool:
    """Return whether ties are to be flagged, and the loss uses both values and vectors."""
    return bool(call.settings.flags_ties) and all(x is not None for x in cotangents)


def _vjp(call: Call, cotangents: Arrays, needs: Sequence[bool], is_final: bool = False) -> Arrays:
    """Return the gradient, which is zero above the diagonal, as that part was never read."""
    (values, V), (values_bar, V_bar) = call.outputs, cotangents
    if _may_be_unknown(call, cotangents):
        rule = partial(final_gradients, EIGH) if is_final else _vjp
        (A_bar,) = rule(call._replace(settings=WHOLE), cotangents, needs)
        return [
            A_bar + Ties(values, _errors(call), zero_ties=False).nan_if_unknown(values_bar, V_bar)
        ]
    core: Any = None if values_bar is None else diagonal_matrix(2 * values_bar, V)
    if V_bar is not None:
        K = adjoint_times(V, through_phases([V], [V_bar]))
        core = total(core, skew(K) * over_pairs(values, _errors(call), -1))
    return [halved_diagonal(matmul(V, core, adjoint(V)))]


def _sample(request: SampleRequest) -> dict[str, Any]:
    """Return indefinite, graded and tied items, which each take their own way through a kernel."""
    V, n = known_bases(request)[1], request.columns
    values = np.tile(np.linspace(2, 0.5, n), (len(V), 1))
    values[2] -= 1
    values[0, :2] = 2 if request.is_backward else values[0, :2]
    A, roots = V * values[:, None] @ adjoint(V), np.sqrt(np.linspace(2, 1e-3, n))
    A[1, 0, 0] = np.nan
    A[3] = (np.eye(n) + (A[3] - np.diag(np.diag(A[3]))) / n) * roots * roots[:, None]
    return {"A": A}


_RESULTS = Parameter("values", "n", "real"), Parameter("V", "nn")
_GRADIENT = Kernel(
    "EIGH_GRADIENT",
    {
        "V": "GIVEN RIGHT",
        "V_bar": "RIGHT_BAR",
        "values": "VALUES",
        "values_bar": "VALUES_BAR",
        "A_bar": "LEFT_OUT",
    },
)
EIGH: Operation = decomposition(
    "eigh",
    number=5,
    results=lambda settings: _RESULTS,
    check=_require_square,
    formula=_by_lapack,
    kernel=lambda call: Kernel("EIGH", {"A": "GIVEN", "values": "VALUES_OUT", "V": "RIGHT_OUT"}),
    gradient_kernel=lambda call, cotangents: (
        None if _may_be_unknown(call, cotangents) else _GRADIENT
    ),
    sample=_sample,
    jvp=_jvp,
    vjp=_vjp,
    final_vjp=partial(_vjp, is_final=True),
)
