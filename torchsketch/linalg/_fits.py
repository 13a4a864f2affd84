"""The public fits that an SVD solves: a unit vector, and an orthogonal matrix."""

from __future__ import annotations

from typing import Any

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    adjoint,
    adjoint_times,
    backend_of,
    common_batch,
    expand,
    mask_ignored_rows,
    matmul,
    matrices,
    nan_where_not_finite,
    on_own_device,
    require_matrix,
    require_shape,
    times_weights,
    unit_scale,
    weigh_rows,
)
from torchsketch.backends.native import Factoring
from torchsketch.linalg._arguments import row_weights, working_arrays
from torchsketch.linalg._decompositions import at_once
from torchsketch.linalg._factoring import NULL_VECTOR, POLAR, FactorSettings


def _has_spare_columns(A: Any) -> bool:
    with backend_of(A).checking_shapes():
        return bool(A.ndim >= 2 and A.shape[-1] > A.shape[-2] + 1)


def _null_vector(A: Array, weights: Array | None) -> Array:
    is_whole = any(x is not None and backend_of(A).is_differentiated(x) for x in (A, weights))
    return NULL_VECTOR((A, weights), FactorSettings(is_whole))[0]


def _of_leading_columns(A: Array, weights: Array | None) -> Array:
    """Any m + 1 columns have a null vector. The others count only if they fail the item."""
    backend, count = backend_of(A), A.shape[-2] + 1
    xp, x = backend.xp, _null_vector(A[..., :count], weights)
    with backend.quietly():
        rest = weigh_rows(
            nan_where_not_finite(backend.constant(A)),
            None if weights is None else backend.constant(weights),
        )
        padded = xp.concat([x, xp.zeros_like(xp.sum(rest[..., count:], axis=-2))], axis=-1)
        return (
            padded
            + xp.sum(rest, axis=(-2, -1))[..., None]
            + xp.sum(nan_where_not_finite(backend.constant(x)), axis=-1, keepdims=True)
        )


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
    is_plain = weights is None and backend_of(A).are_ready((A,)) and not _has_spare_columns(A)
    if is_plain and (found := at_once(A, Factoring.NULL_VECTOR, False)):
        return found[0]
    (matrix,), dtype, _ = working_arrays((weights,), A=A)
    backend = backend_of(matrix)
    with backend.checking_shapes():
        require_matrix("A", matrix)
        if not matrix.shape[-1]:
            raise ValueError(
                f"A has shape {tuple(matrix.shape)}, and no vector of length 0 has norm 1"
            )
        operands = matrix, row_weights(weights, matrix, matrix)
        if operands[1] is not None:
            batch = common_batch(A=matrix.shape[:-2], weights=operands[1].shape[:-1])
            operands = expand(matrix, batch, 2), expand(operands[1], batch, 1)
        has_spare = _has_spare_columns(matrix)
    return backend.cast(
        _of_leading_columns(*operands) if has_spare else _null_vector(*operands), dtype
    )


def _require_rotation(rows: int, columns: int, like: Array, described: str) -> None:
    if backend_of(like).is_complex(like) or rows != columns:
        raise ValueError(
            f"proper=True asks for a rotation, which is real and square, but {described} "
            f"is {rows}x{columns} and has dtype {like.dtype}; leave it out"
        )


def _polar_factor(A: Array, proper: bool) -> Array:
    backend = backend_of(A)
    with backend.checking_shapes():
        if A.shape[-2] < A.shape[-1]:
            return backend.transpose(_polar_factor(backend.transpose(A), proper))
    return POLAR((A,), FactorSettings(backend.is_differentiated(A), bool(proper)))[0]


def _principal_axes(points: Array, weights: Array | None, proper: bool) -> Array:
    """Return the right singular vectors of the weighted points, as constants.

    With `proper`, the sign of the last makes their determinant 1.
    """
    backend = backend_of(points)
    xp, points = backend.xp, backend.constant(points)
    if weights is not None:
        batch = common_batch(A=points.shape[:-2], weights=weights.shape[:-1])
        points, weights = expand(points, batch, 2), expand(backend.constant(weights), batch, 1)
    V = NULL_VECTOR((points, weights), FactorSettings())[1]
    if not proper:
        return V
    # Of the values that come with the nearest rotation, the last has the determinant's sign.
    return V * xp.sign(POLAR((V,), FactorSettings(proper=True))[2])[..., None, :]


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
    (matrix,), dtype = matrices(A=A)
    backend = backend_of(matrix)
    if proper:
        with backend.checking_shapes():
            _require_rotation(matrix.shape[-2], matrix.shape[-1], matrix, "A")
    return backend.cast(_polar_factor(matrix, proper), dtype)


@on_own_device
def procrustes(
    A: ArrayLike, B: ArrayLike, /, *, weights: ArrayLike | None = None, proper: bool = False
) -> ArrayOut:
    """The orthogonal Q that minimizes ``sum_i weights_i |A_i Q - B_i|^2``, for each pair.

    Nothing is centred. It is `nearest_orthogonal` of A'WB, and is differentiable in all three.
    Its error is eps times the condition number of the points, and not of that product.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        A point in each row.
    B : array_like, shape (..., m, k)
        Where the points should go, for k >= n. If k > n, Q has orthonormal rows.
    weights : array_like, shape (..., m), optional
        At least 0. A row of weight 0 is ignored, whatever it holds.
    proper : bool, default False
        Give the best rotation, whose determinant is 1.

    Returns
    -------
    array, shape (..., n, k)
        Q. An item that holds NaN or inf gives NaN alone.

    Raises
    ------
    ValueError
        If the shapes do not fit, or `proper` is set and Q is complex or not square.

    Examples
    --------
    >>> from torchsketch import procrustes
    >>> procrustes([[1.0, 0.0], [0.0, 1.0]], [[0.0, 2.0], [-2.0, 0.0]]).round(6) + 0
    array([[ 0.,  1.],
           [-1.,  0.]])
    """
    (source, target), dtype, _ = working_arrays((weights,), A=A, B=B)
    backend = backend_of(source)
    with backend.checking_shapes():
        require_matrix("A", source)
        require_matrix("B", target)
        require_shape("B", target, source.shape[-2], None, "to have a row for each of A")
        if target.shape[-1] < source.shape[-1]:
            raise ValueError(
                f"B has shape {tuple(target.shape)}, with fewer columns than A of shape "
                f"{tuple(source.shape)}, and that problem has no closed form; pad B with zeros"
            )
        if proper:
            _require_rotation(source.shape[-1], target.shape[-1], source, "A'B")
        given = row_weights(weights, source, source)
        common_batch(
            A=source.shape[:-2],
            B=target.shape[:-2],
            weights=() if given is None else given.shape[:-1],
        )
    with backend.quietly():
        source, target = mask_ignored_rows(source, target, given)
        source, target = source * unit_scale(source), target * unit_scale(target)
        if given is not None:
            # The root makes NaN of a negative weight that could not be read.
            failed = nan_where_not_finite(backend.xp.sqrt(backend.constant(given)))
            target = times_weights(target, given * unit_scale(given, -1) + failed)
        # A'B has the square of the points' condition number. Along their principal axes V, only
        # the scale of its rows does, and that costs a polar factor no digits.
        V = _principal_axes(source, given, proper)
        turn = _polar_factor(adjoint_times(target, matmul(source, V)), proper)
        return backend.cast(matmul(V, adjoint(turn)), dtype)
