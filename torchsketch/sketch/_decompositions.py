"""Low-rank approximations of A itself."""

from __future__ import annotations

from typing import Any

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    LinearMap,
    adjoint,
    adjoint_times,
    checked_rank,
    matmul,
    noise_level,
    norm,
    on_own_device,
    variation,
)
from torchsketch.formulas import LowRank
from torchsketch.linalg import lstsq, orthonormal_basis
from torchsketch.sketch._measure import Measurer, PowerIterations, RowSpace, TwoSided
from torchsketch.sketch._operators import SketchKind


@on_own_device
def randomized_svd(
    A: ArrayLike | LinearMap,
    /,
    rank: int,
    *,
    sketch: SketchKind = "auto",
    oversample: int = 10,
    power_iterations: PowerIterations = 0,
    seed: int | None = None,
) -> tuple[ArrayOut, ArrayOut, ArrayOut]:
    """The leading singular values and vectors of A, from a sketch.

    It is the SVD of W'A, for an orthonormal basis W of A times a sketch (Halko, Martinsson and
    Tropp, 2011). The cost is 2 + 2 * power_iterations products with A, plus O((m + n) k^2) for k =
    rank + oversample.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Dense, sparse, or anything with a ``shape`` and ``@`` on both sides.
    rank : int
        How many singular values to find.
    sketch : str, default "auto"
        The kind of sketch, as in `sketched_pinv`.
    oversample : int, default 10
        How many columns the sketch has beyond `rank`.
    power_iterations : int or "auto", default 0
        More help a slowly decaying spectrum, at two products each.
    seed : int, optional
        Gives the same sketch in every library; None draws a fresh one.

    Returns
    -------
    U : array, shape (..., m, rank)
        Orthonormal columns.
    S : array, shape (..., rank)
        Real, and in descending order.
    Vh : array, shape (..., rank, n)
        Orthonormal rows.

    Raises
    ------
    ValueError
        If `rank` is negative, or exceeds the shorter side of A.

    Examples
    --------
    >>> from torchsketch import randomized_svd
    >>> randomized_svd([[3.0, 0], [0, 2], [0, 0]], 1, seed=0)[1].round(6)
    array([3.])
    """
    measurer = Measurer(A, sketch, oversample, power_iterations, seed)
    backend, dtype = measurer.A.backend, measurer.A.dtype
    xp = backend.xp
    with backend.quietly():
        W = measurer.range_basis(None, measurer.size_for(rank))
        rows = RowSpace(measurer.rows(W))
        U, S, Vh = rows.leading(rank, each=True), rows.sigma[..., :rank], rows.Vh[..., :rank, :]
        if backend.is_differentiated(rows.T):
            # The rows of U'T are S Vh. Those that are only noise keep their arbitrary direction.
            real = (noise_level(rows.T) * rows.sigma[..., :1] < S)[..., None]
            scaled = xp.where(real, adjoint_times(U, rows.T), Vh)
            lengths = norm(scaled, -1)
            S, Vh = S + variation(lengths), Vh + variation(scaled / lengths[..., None])
        U, Vh = matmul(W, U), matmul(Vh, adjoint(rows.V))
    S = backend.cast(S, backend.real_dtype(dtype))
    return backend.cast(U, dtype), S, backend.cast(Vh, dtype)


def nystrom_rows(seen: TwoSided) -> tuple[Array, Array]:
    """An orthonormal basis W of AQ, and the estimate (P'W)^+ P'A of W'A.

    Unlike the core, P'W is well conditioned whatever A is (Tropp and others, 2017).
    """
    W = orthonormal_basis(seen.AQ)
    return W, lstsq(adjoint_times(seen.P, W), seen.PA, method="direct").solution


def nystrom_of(seen: TwoSided, rank: int, dtype: Any) -> LowRank:
    """The best approximation of this rank to AQ (P'AQ)^+ P'A."""
    W, B = nystrom_rows(seen)
    U = RowSpace(B).leading(rank)
    return LowRank(matmul(W, U), adjoint_times(U, B), dtype=dtype)


@on_own_device
def nystrom(
    A: ArrayLike | LinearMap,
    /,
    rank: int,
    *,
    sketch: SketchKind = "auto",
    oversample: int = 10,
    power_iterations: PowerIterations = 0,
    seed: int | None = None,
) -> LowRank:
    """The generalized Nystrom approximation ``AQ (P'AQ)^+ P'A`` of A, truncated to `rank`.

    A need not be symmetric. Its two products do not depend on each other. P is twice as wide as Q,
    which keeps the error near that of the best approximation (Nakatsukasa, 2020).

    That error is about 1.4 times the norm of what the sketch's columns leave of A. So if they hold
    under half of its squared norm, as for noise, the result is further from A than zero is.
    `randomized_svd` never is.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Dense, sparse, or anything with a ``shape`` and ``@`` on both sides.
    rank : int
        That of the approximation.
    sketch : str, default "auto"
        The kind of sketch, as in `sketched_pinv`.
    oversample : int, default 10
        How many columns the sketch has beyond `rank`.
    power_iterations : int or "auto", default 0
        More help a slowly decaying spectrum, at two products each.
    seed : int, optional
        Gives the same sketch in every library; None draws a fresh one.

    Returns
    -------
    LowRank
        Of the shape of A.

    Raises
    ------
    ValueError
        If `rank` is negative, or exceeds the shorter side of A.

    Examples
    --------
    >>> from torchsketch import nystrom
    >>> nystrom([[1.0, 2], [2, 4]], 1, seed=0).to_dense().round(6)
    array([[1., 2.],
           [2., 4.]])
    """
    measurer = Measurer(A, sketch, oversample, power_iterations, seed)
    size = checked_rank(rank, measurer.A.shape) + measurer.oversample
    with measurer.A.backend.quietly():
        return nystrom_of(measurer.two_sided(None, None, 2 * size, size), rank, measurer.A.dtype)
