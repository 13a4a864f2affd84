"""Leverage scores: the diagonal of the projector A A^+."""

from __future__ import annotations

import math
from typing import Any

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    LinearMap,
    Stream,
    adjoint,
    adjoint_times,
    default_rtol,
    identity,
    on_own_device,
    real_inner,
    replaced,
    require_matrix,
    require_memory,
    stream_for,
    variation,
)
from torchsketch.backends import Operand, operand_of
from torchsketch.linalg import orthonormal_basis, pinv
from torchsketch.sketch._operators import KINDS

# All scores of an item are within `eps`, except for this share of seeds.
_FAILURE = 0.01
# Products with a sparse A take this many columns at a time, to bound their memory.
_BLOCK = 64
# A sparse sketch acts like a Gaussian one once it has this many rows for each column of A.
_LEAST_ASPECT = 4


def _exact(A: Operand) -> Array:
    dense, (m, n) = A.dense, A.shape[-2:]
    if dense is None:
        size = 3 * m * n * (4 if A.backend.is_single(A.like.dtype) else 8)
        require_memory(size, "making A dense for its exact scores", "pass eps, or a larger one")
        eye = identity(min(m, n), A.like)
        dense = A.times(eye) if m >= n else adjoint(A.adjoint_times(eye))
    return real_inner(adjoint(pinv(dense)), dense, -1)


def _freedom(rows: int, error: float) -> int:
    """The degrees of freedom that keep this many chi-squares, and their reciprocals, within a
    relative error of their means (Laurent and Massart, 2000)."""
    return math.ceil(4 * math.log(4 * rows / _FAILURE) * (1 + 1 / error) ** 2)


def _sketched(A: Operand, eps: float, stream: Stream) -> Array | None:
    """Row norms of A (S'A)^+, perhaps sketched again. None if S would not shrink A by half."""
    m, n = A.shape[-2:]
    width = _freedom(m, math.sqrt(1 + eps) - 1)
    size = max(_LEAST_ASPECT * n, n + (width if width < n else _freedom(m, eps)))
    if not n or 2 * size > m:
        return None
    SA = KINDS["sparse_sign"](m, size, stream)._of_rows(A)
    Z, rank = pinv(
        adjoint_times(orthonormal_basis(SA), SA), rtol=default_rtol(SA), return_rank=True
    )
    if width < n:
        Z = KINDS["gaussian"](n, width, replaced(stream, role=1))._shrink(Z)
    images = (A.times(Z[..., first : first + _BLOCK]) for first in range(0, Z.shape[-1], _BLOCK))
    scores: Any = 0
    for image in images:
        scores = scores + real_inner(image, image, -1)
    # An inverse Wishart matrix is too large on average, by the reciprocal of this factor.
    return scores * ((size - 1 - A.backend.cast(rank, scores.dtype)[..., None]) / size)


@on_own_device
def leverage_scores(
    A: ArrayLike | LinearMap, /, *, eps: float | None = None, seed: int | None = None
) -> ArrayOut:
    """The diagonal of A A^+: how much each row decides its own fitted value.

    The scores lie between 0 and 1, and add up to the rank. They are differentiable.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Dense, sparse, or anything with a ``shape`` and ``@`` on both sides.
    eps : float, optional
        Sketch, so that with probability 99% every score is within this relative error. The scores
        are exact without it, and where A is too short for a sketch to pay.
    seed : int, optional
        Gives the same sketch in every library; None draws a fresh one.

    Returns
    -------
    array, shape (..., m)
        The scores. An item that holds NaN or inf gives NaN alone.

    Raises
    ------
    ValueError
        If `eps` is not between 0 and 1.
    MemoryError
        If exact scores would need a sparse A to be made dense, and it is too large.

    Examples
    --------
    >>> from torchsketch import leverage_scores
    >>> leverage_scores([[1.0, 0.0], [0.0, 1.0], [0.0, 1.0]]).round(6)
    array([1. , 0.5, 0.5])
    """
    operand, stream = operand_of(A), stream_for(seed)
    require_matrix("A", operand)
    if eps is not None and not 0 < eps < 1:
        raise ValueError(f"eps is a relative error, and must lie between 0 and 1, but is {eps}")
    backend = operand.backend
    with backend.quietly():
        scores = None if eps is None else _sketched(operand, eps, stream)
        scores = _exact(operand) if scores is None else scores
        xp, values = backend.xp, backend.constant(scores)
        values = xp.minimum(xp.maximum(values, xp.zeros_like(values)), xp.ones_like(values))
        scores = values + variation(scores) if backend.is_differentiated(scores) else values
    return backend.cast(scores, backend.real_dtype(operand.dtype))
