"""The orthogonal matrix that best moves one set of points onto another."""

from __future__ import annotations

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
    nan_where_not_finite,
    on_own_device,
    require_matrix,
    require_shape,
    times_weights,
    unit_scale,
)
from torchsketch.linalg._arguments import row_weights, working_arrays
from torchsketch.linalg._calling import apply
from torchsketch.linalg.ops._decomposition import WHOLE, FactorSettings
from torchsketch.linalg.ops.null_vector import NULL_VECTOR
from torchsketch.linalg.ops.polar import POLAR, nearest_orthogonal, require_rotation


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
            require_rotation(source.shape[-1], target.shape[-1], source, "A'B")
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
        turn = nearest_orthogonal(adjoint_times(target, matmul(source, V)), proper=proper)
        return backend.cast(matmul(V, adjoint(turn)), dtype)


def _principal_axes(points: Array, weights: Array | None, proper: bool) -> Array:
    """Return the right singular vectors of the weighted points, as constants.

    With `proper`, the sign of the last makes their determinant 1.
    """
    backend = backend_of(points)
    xp, points = backend.xp, backend.constant(points)
    if weights is not None:
        batch = common_batch(A=points.shape[:-2], weights=weights.shape[:-1])
        points, weights = expand(points, batch, 2), expand(backend.constant(weights), batch, 1)
    V = apply(NULL_VECTOR, (points, weights), WHOLE)[1]
    if not proper:
        return V
    # Of the values that come with the nearest rotation, the last has the determinant's sign.
    return V * xp.sign(apply(POLAR, (V,), FactorSettings(proper=True))[2])[..., None, :]
