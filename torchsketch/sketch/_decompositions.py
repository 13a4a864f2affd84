"""Low-rank approximations of A itself."""

from __future__ import annotations

from collections.abc import Iterator

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    LinearMap,
    adjoint,
    adjoint_times,
    matmul,
    nan_where_not_finite,
    noise_level,
    norm,
    on_own_device,
    variation,
)
from torchsketch.formulas import LowRank
from torchsketch.linalg import lstsq, pinv
from torchsketch.sketch._measure import Measurer, RowSpace
from torchsketch.sketch._operators import SketchKind


@on_own_device
def randomized_svd(
    A: ArrayLike | LinearMap,
    /,
    rank: int,
    *,
    sketch: SketchKind = "auto",
    oversample: int = 10,
    power_iterations: int = 0,
    seed: int | None = None,
) -> tuple[ArrayOut, ArrayOut, ArrayOut]:
    """A ~ U diag(S) Vh, with U (..., m, rank), S (..., rank) and Vh (..., rank, n).

    It is the SVD of W'A, for an orthonormal basis W of A times a sketch (Halko, Martinsson and
    Tropp, 2011). The cost is 2 + 2 * power_iterations products with A, plus O((m + n) k^2) for
    k = rank + oversample. The arguments are those of `sketched_pinv`.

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
        failed = nan_where_not_finite(
            xp.sum(xp.abs(backend.constant(rows.T)), axis=(-2, -1), keepdims=True)
        )
        U, Vh = matmul(W, U + failed), matmul(Vh + failed, adjoint(rows.V))
    S = backend.cast(S + failed[..., 0], backend.real_dtype(dtype))
    return backend.cast(U, dtype), S, backend.cast(Vh, dtype)


@on_own_device
def nystrom(
    A: ArrayLike | LinearMap,
    /,
    rank: int,
    *,
    sketch: SketchKind = "auto",
    oversample: int = 10,
    power_iterations: int = 0,
    seed: int | None = None,
) -> LowRank:
    """The generalized Nystrom approximation A ~ AQ (P'AQ)^+ P'A, truncated to `rank`.

    A need not be symmetric. Its two products do not depend on each other. P is twice as wide as
    Q, which keeps the core well conditioned (Nakatsukasa, 2020). The arguments are those of
    `sketched_pinv`.

    >>> nystrom([[1.0, 2], [2, 4]], 1, seed=0).to_dense().round(6)
    array([[1., 2.],
           [2., 4.]])
    """
    measurer = Measurer(A, sketch, oversample, power_iterations, seed)
    size = measurer.size_for(rank)
    with measurer.A.backend.quietly():
        seen = measurer.two_sided(None, None, 2 * size, size).truncated(rank)
        right = lstsq(seen.core, seen.PA, rtol=noise_level(seen.core), method="direct").solution
    return LowRank(seen.AQ, right, dtype=measurer.A.dtype)


@on_own_device
class CUR(LowRank):
    """A ~ C U R, where C holds the `columns` of A and R its `rows`. It unpacks as `C, U, R`."""

    def __init__(self, C: Array, U: Array, R: Array, rows: Array, columns: Array) -> None:
        super().__init__(LowRank(C, U).to_dense(), R)
        self.C, self.U, self.R, self.rows, self.columns = C, U, R, rows, columns

    def __iter__(self) -> Iterator[Array]:
        return iter((self.C, self.U, self.R))


@on_own_device
def cur(
    A: ArrayLike | LinearMap,
    /,
    rank: int,
    *,
    sketch: SketchKind = "auto",
    oversample: int = 10,
    power_iterations: int = 0,
    seed: int | None = None,
) -> CUR:
    """An approximation by `rank` of A's own columns C and rows R, with U = C^+ A R^+.

    Pivoted QR picks the columns from a sketch of A, and then the rows from C. It takes four
    products with A. The arguments are those of `sketched_pinv`.

    >>> found = cur([[1.0, 2], [3, 6]], 1, seed=0)
    >>> found.rows, found.columns
    (array([1]), array([1]))
    """
    measurer = Measurer(A, sketch, oversample, power_iterations, seed)
    backend, dtype = measurer.A.backend, measurer.A.dtype
    with backend.quietly():
        rows, columns, seen = measurer.skeleton(measurer.size_for(rank), rank)
        C, R, rtol = seen.AQ, seen.PA, noise_level(seen.core)
        U = matmul(pinv(C, rtol=rtol), measurer.columns(pinv(R, rtol=rtol)))
        C, U, R = (backend.cast(x, dtype) for x in (C, U, R))
        return CUR(C, U, R, rows, columns)
