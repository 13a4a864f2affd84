"""The unit vector that a matrix shrinks the most."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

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
    identity,
    is_moderate,
    mask_ignored_rows,
    matmul,
    nan_where_not_finite,
    on_own_device,
    outside_of,
    real_inner,
    roots_of,
    times_weights,
    total,
    unit_scale,
    weigh_rows,
)
from torchsketch.linalg._calling import apply, call_operation
from torchsketch.linalg._operation import Formula, Operation, Parameter, SampleRequest
from torchsketch.linalg._routes import Route
from torchsketch.linalg.derivatives import (
    DIAGONAL_SOLVE,
    Sides,
    keeping_phases,
    reciprocal,
    through_phases,
    value_errors,
)
from torchsketch.linalg.ops._decomposition import (
    MATRIX,
    FactorSettings,
    decomposition,
    known_matrices,
    with_vectors,
    zero_results,
)
from torchsketch.linalg.ops._solver import WEIGHTS
from torchsketch.linalg.ops.qr import through_triangle
from torchsketch.linalg.solvers import at_unit_scale, with_fixed_phases
from torchsketch.native import Kernel


@on_own_device
def null_vector(A: ArrayLike, /, *, weights: ArrayLike | None = None) -> ArrayOut:
    """The unit vector x that minimizes ``sum_i weights_i |A_i x|^2``, for each matrix in a batch.

    It is the last right singular vector, and its largest entry is real and positive. Derivatives in
    `A` and `weights` divide only by the gap to the next singular value. Where there is no gap, x is
    one of many, and does not turn towards the others.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Real or complex. An item that holds NaN or inf gives NaN alone.
    weights : array_like, shape (..., m), optional
        At least 0. A row of weight 0 is ignored, whatever it holds.

    Returns
    -------
    array, shape (..., n)
        The vectors. If n > m + 1, each is zero after m + 1 entries.

    Raises
    ------
    ValueError
        If A has no column, or the weights do not fit its rows.

    Examples
    --------
    >>> from torchsketch import null_vector
    >>> null_vector([[4.0, -3.0]]).round(6)
    array([0.6, 0.8])
    """
    all_factors = False
    for x in (A, weights):
        all_factors = all_factors or backend_of(x).is_differentiated(x)  # type: ignore[arg-type]
    return call_operation(NULL_VECTOR, (A, weights), FactorSettings(all_factors))[0]


def _require_a_column(call: Call) -> None:
    shape = tuple(call.operands[0].shape)
    if not shape[-1]:
        raise ValueError(f"A has shape {shape}, and no vector of length 0 has norm 1")


def _of_leading_columns(operands: Arrays, settings: FactorSettings) -> Arrays:
    """Return the null vector of the first m + 1 columns. The others can only fail the item."""
    (A, weights), backend = operands, backend_of(operands[0])
    xp, count = backend.xp, A.shape[-2] + 1
    x, *others = apply(NULL_VECTOR, (A[..., :count], weights), settings)
    with backend.quietly():
        fixed = None if weights is None else backend.constant(weights)
        flags = xp.sum(weigh_rows(nan_where_not_finite(backend.constant(A)), fixed), axis=-2)
        own_flags = xp.sum(nan_where_not_finite(backend.constant(x)), axis=-1, keepdims=True)
        padded = xp.concat([x, xp.zeros_like(flags[..., count:])], axis=-1)
        return padded + xp.sum(flags, axis=-1, keepdims=True) + own_flags, *others


def _unweighted(formula: Formula, call: Call) -> Arrays:
    """Return `formula` of the weighted rows. The roots are kept below 1, so that none overflows."""
    A, weights = call.operands
    if weights is None:
        return formula(call)
    roots: Any = roots_of(weights)
    unit = unit_scale(roots, -1) / 2
    results = formula(call._replace(operands=(weigh_rows(A, roots * unit), None)))
    return (*results[:2], results[2] / unit) if call.settings.all_factors else results


def _by_lapack(call: Call) -> Arrays:
    A, backend = call.operands[0], call.backend
    *batch, m, n = A.shape

    def decompose(A: Array) -> Arrays:
        if m > n:
            A = backend.triangle(A)
        elif m < n:
            A = backend.xp.concat([A, backend.full((*batch, n - m, n), 0, A)], axis=-2)
        _, S, Vh = backend.svd(A)
        (V,) = with_fixed_phases(adjoint(Vh))
        return (V[..., -1], V, S) if call.settings.all_factors else [V[..., -1]]

    return decompose(A) if is_moderate(A) else at_unit_scale(decompose, A, 2)


def _of_empty(call: Call) -> Arrays:
    """Return the results for a zero matrix, since any vectors will do."""
    A, zeros = call.operands[0], zero_results(NULL_VECTOR, call)
    eye = identity(A.shape[-1], A)
    parts = (eye[-1, :], eye, 0) if A.shape[-1] else (0, 0, 0)
    return [x + part for x, part in zip(zeros, parts, strict=False)]


class _Eigenproblem:
    """(G - least^2) x = 0 for G = A'WA, which is scaled to have a norm near 1."""

    def __init__(self, call: Call) -> None:
        backend, (A, weights), (x, V, values) = (
            call.backend,
            call.operands,
            with_vectors(NULL_VECTOR, call),
        )
        V, values = backend.constant(V), backend.constant(values)
        self.scale = unit_scale(values, -1)[..., None]
        values, self.x = values * self.scale[..., 0], x[..., None]
        self.A = mask_ignored_rows(A, A, weights)[0] * self.scale
        self.image = matmul(self.A, self.x)
        errors, least = value_errors(values, None, V), values[..., -1:]
        level = backend.xp.maximum(errors, errors[..., -1:])
        gains = reciprocal(values - least, level) * reciprocal(values + least, level)
        # With x x' added the matrix is regular, and x is its last eigenvector, of value 1.
        gains = gains + identity(values.shape[-1], values)[-1, :]
        G = adjoint_times(self.A, times_weights(self.A, weights))
        shift = matmul(adjoint(self.x), G, self.x) * identity(G.shape[-1], G)
        self._M, self._constants = (
            G - shift + matmul(self.x, adjoint(self.x)),
            (V, gains[..., None]),
        )

    def solve(self, c: Array) -> Array:
        """Return (G - least^2)^+ c."""
        return DIAGONAL_SOLVE(
            (self._M, outside_of(self.x, c), *self._constants), Sides(both=False)
        )[0]


def _jvp(call: Call, tangents: Arrays) -> Arrays:
    (A, weights), (dA, d_weights) = call.operands, tangents
    at, terms = _Eigenproblem(call), []
    if dA is not None:
        dA = mask_ignored_rows(A, dA, weights)[1] * at.scale
        terms.append(adjoint_times(dA, times_weights(at.image, weights)))
        terms.append(adjoint_times(at.A, times_weights(matmul(dA, at.x), weights)))
    if d_weights is not None:
        terms.append(adjoint_times(at.A, times_weights(at.image, d_weights)))
    (dx,) = keeping_phases([at.x], [-at.solve(total(*terms))])
    return [dx[..., 0], None, None][: len(call.outputs)]


def _vjp(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
    weights, x_bar = call.operands[1], cotangents[0]
    if x_bar is None:
        return None, None
    at = _Eigenproblem(call)
    y = -at.solve(through_phases([at.x], [x_bar[..., None]]))
    image = matmul(at.A, y)
    A_bar = times_weights(at.image * adjoint(y) + image * adjoint(at.x), weights) * at.scale
    return A_bar, None if weights is None else real_inner(at.image, image, -1)


def _sample(request: SampleRequest) -> dict[str, Any]:
    A = known_matrices(request)["A"]
    weights = np.random.default_rng(2).uniform(0.5, 2, A.shape[:-1])
    return {"A": A / np.sqrt(weights)[..., None] if request.has_weights else A, "weights": weights}


def _gradient_kernel(call: Call, cotangents: Arrays) -> Kernel | None:
    slots = {
        "A": "GIVEN",
        "weights": "ROW_WEIGHTS",
        "V": "RIGHT",
        "values": "VALUES",
        "x_bar": "VALUES_BAR",
    }
    gradients = {"A_bar": "LEFT_OUT", "weights_bar": "WEIGHTS_BAR"}
    return Kernel("NULL_GRADIENT", slots | gradients) if call.settings.all_factors else None


_RESULTS = Parameter("x", "n"), Parameter("V", "nn"), Parameter("values", "n", "real")
_SLOTS = {
    "A": "GIVEN",
    "weights": "ROW_WEIGHTS",
    "x": "VECTOR_OUT",
    "V": "RIGHT_OUT",
    "values": "VALUES_OUT",
}
NULL_VECTOR: Operation = decomposition(
    "null_vector",
    number=4,
    operands=(MATRIX, WEIGHTS),
    results=lambda settings: _RESULTS if settings.all_factors else _RESULTS[:1],
    check=_require_a_column,
    detour=lambda call: (
        _of_leading_columns if call.operands[0].shape[-1] > call.operands[0].shape[-2] + 1 else None
    ),
    formula=partial(_unweighted, _by_lapack),
    formulas={
        Route.EMPTY: _of_empty,
        Route.SLABS: partial(_unweighted, lambda call: through_triangle(NULL_VECTOR, call)),
    },
    kernel=lambda call: Kernel("NULL_VECTOR", _SLOTS),
    gradient_kernel=_gradient_kernel,
    sample=_sample,
    jvp=_jvp,
    vjp=_vjp,
)
