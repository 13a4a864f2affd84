"""From a sketch of a tall T, a matrix N whose columns T makes nearly orthonormal.

They span the directions that the cutoff keeps. A sketch moves singular values by a modest factor,
so it can decide that alone only if each is either far above the cutoff or mere rounding noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torchsketch._core import (
    NOISE_EPS,
    Array,
    ConvergenceError,
    Cutoff,
    Filter,
    Stream,
    adjoint,
    adjoint_times,
    backend_of,
    count_of,
    identity,
    matmul,
    namespace,
    norm,
    outside_of,
    require_memory,
    zeros_like,
)
from torchsketch.linalg.iterative._signs import GAUSSIAN, Signs, generate_stream
from torchsketch.linalg.iterative._tall import Tall, sketch_rows
from torchsketch.linalg.solvers import (
    Scaled,
    below_zeros,
    exposes_noise,
    has_invisible_rows,
    keeps_everything,
    ridge_on_rows,
    without_noise,
)

# A sketch of `least_rows` rows changes no singular value by more than this factor.
_DISTORTION = 3
# The sketch adds each row of the matrix to this many of its own.
_SIGNS_OF_ROW = 8
# Its rounding errors stay below this many eps of its norm.
_ROUNDING_EPS = 16
# Its QR holds about four copies, and all of them must stay under a quarter of a dense T.
_LEAST_SHRINKAGE = 17
# One pass over an entry of T takes about as long as this many multiply-adds of a QR.
_PASS_WORK = 5


class NotFinite(Exception):
    """The matrix or an option is not finite."""


class TruncatesSignal(Exception):
    """The cutoff lies among singular values that are not noise."""


class Preconditioner(NamedTuple):
    N: Array
    #: The sketch-and-solve solution, or None.
    start: Array | None
    #: The norms of T's columns, roughly, as a column.
    norms: Array
    ridge: Array
    #: Orthonormal columns that span N, if some directions were dropped.
    kept: Array | None = None
    #: Whether those that were dropped are more than noise.
    is_cut: bool = False
    #: Whether they are noise under a ridge, which then acts on them alone.
    is_damped: bool = False

    def dropped_part(self, Y: Array) -> Array:
        return zeros_like(Y) if self.kept is None else outside_of(self.kept, Y)


def least_rows(columns: int) -> int:
    """Return the least rows of a sketch, as one of fewer distorts too much."""
    return 4 * columns + 64


def _sketch_rows(T: Tall, eps: float) -> int:
    """Return a sketch size that balances its QR against iterations that gain sqrt(n / rows)."""
    n, compressed = T.columns, T.A.compressed_rows()
    entries = T.rows * n if compressed is None else 8 * (compressed[2].shape[0] + T.rows)

    def work(rows: int) -> float:
        return rows * n * n + _PASS_WORK * entries * 2 * math.log(eps) / math.log(n / rows)

    larger = [
        rows
        for k in (6, 8, 12, 16, 24, 32, 48, 64)
        if (rows := k * n + 64) <= T.rows / _LEAST_SHRINKAGE
    ]
    return min([least_rows(n), *larger], key=work)


def _exact_spectrum(T: Tall, scale: Array, sigma: Array, V: Array, shift: Array) -> list[Array]:
    """Return the singular values and vectors of scale * T, given those of its sketch.

    T'T + shift^2 is well conditioned in the sketch's basis, so its Cholesky factor is accurate.
    """
    backend = backend_of(V)
    xp, lengths = backend.xp, backend.xp.sqrt(sigma * sigma + shift * shift)
    N = V * (scale / lengths)
    images = xp.concat([T.adjoint_times(T.times(block)) for block in T.blocks(N)], axis=-1)
    gram = adjoint_times(N, images) + identity(T.columns, V) * (shift / lengths) ** 2
    root = adjoint(
        *backend.factorized(lambda x: [xp.linalg.cholesky(x)], (gram + adjoint(gram)) / 2)
    )
    _, shifted, Vh = backend.svd(matmul(root * lengths, adjoint(V)))
    squares = (shifted - shift) * (shifted + shift)
    return [xp.sqrt(xp.maximum(squares, zeros_like(squares))), adjoint(Vh)]


def _require_nothing_lost(
    T: Tall, preconditioner: Preconditioner, stream: Stream, limit: Array
) -> None:
    backend = backend_of(preconditioner.N)
    real = backend.empty((), preconditioner.N, backend.real_dtype(preconditioner.N.dtype))
    probe = generate_stream(GAUSSIAN, stream._replace(part=1), T.columns, real)
    probe = backend.cast(probe[:, None], preconditioner.N.dtype)
    if not bool(
        norm(T.times(preconditioner.dropped_part(probe))) <= _DISTORTION * limit * norm(probe)
    ):
        raise ConvergenceError("the sketch missed a direction of A by chance; try another seed")


def _all_largest(norms: Array) -> Array:
    """Return the largest norm for every column, as a basis that mixes them has one scale."""
    return zeros_like(norms) + namespace(norms).max(norms)


def _without_noise(problem: Scaled, norms: Array, summands: int) -> Preconditioner | None:
    """Return a ridge's preconditioner for the directions above noise, or None if all are."""
    backend, n, ridge = backend_of(norms), problem.T.shape[-1], problem.cutoff.ridge
    _, M, kept = without_noise(problem.T, problem.eps, summands)
    rank = int(count_of(kept))
    if rank == n or bool(has_invisible_rows(problem)):
        return None
    Z, _, R = ridge_on_rows(M, ridge)
    Z, R = Z[:, :rank], R[:rank, :rank]
    N = matmul(Z, backend.solve_upper(R, identity(rank, R))) * problem.scale
    return Preconditioner(N, None, norms, ridge / problem.scale / problem.scale, Z, is_damped=True)


def precondition(
    T: Tall, options: Filter, stream: Stream, L: Array | None = None, *, may_cut: bool = False
) -> Preconditioner:
    """Return a preconditioner, with a start for T z = L.

    It may raise NotFinite or TruncatesSignal.
    """
    backend, n = T.A.backend, T.columns
    xp, eps = backend.xp, backend.eps(T.like.dtype)
    signs = Signs(stream, T.rows, _sketch_rows(T, eps), _SIGNS_OF_ROW)
    size = 3 * signs.size * n * xp.finfo(T.like.dtype).bits / 8
    require_memory(size, f"a sketch with {n:,} columns", "use a sparse solver such as LSMR")
    whole = options.completed(xp.broadcast_to(backend.full((), 0, T.like), (T.rows, n)))
    problem = Scaled(T.sketched(signs), Filter(*whole, options.single))
    if bool(problem.failed):
        raise NotFinite
    scale, scaled, smooth = problem.scale, problem.cutoff, bool(whole.is_smooth())
    rhs = backend.full((signs.size, 1), 0, T.like) if L is None else sketch_rows(L, signs)
    if smooth:
        R, C = backend.reflect(problem.stacked(), below_zeros(rhs, n))
    else:
        R, C = backend.reflect(problem.T, rhs)
    norms = norm(R, -2)[:, None] / scale
    if bool(exposes_noise(R, signs.size, scaled, problem.eps)):
        summands = T.rows * _SIGNS_OF_ROW // signs.size
        if preconditioner := _without_noise(problem, norms, summands):
            _require_nothing_lost(T, preconditioner, stream, NOISE_EPS * problem.eps * norm(norms))
            return preconditioner

    wary = Cutoff(scaled.ridge, _DISTORTION * scaled.rtol, _DISTORTION * scaled.atol)
    if (smooth and bool(scaled.ridge > 0)) or bool(keeps_everything(R, wary, scaled.ridge == 0)):
        N = backend.solve_upper(R, identity(n, R)) * scale
        return Preconditioner(N, None if L is None else matmul(N, C), norms, whole.ridge)

    _, sigma, Vh = backend.svd(R)
    V, level, noise = adjoint(Vh), scaled.level(sigma[0]), _ROUNDING_EPS * eps * sigma[0]
    is_noise = (sigma <= noise) & (_DISTORTION * sigma <= level)
    if not bool(xp.all(is_noise | (sigma > _DISTORTION * level))):
        if not may_cut:
            raise TruncatesSignal
        sigma, V = _exact_spectrum(T, scale, sigma, V, xp.maximum(level / 2, 4 * noise))
    rank = int(xp.count_nonzero(scaled.keeps(sigma)))
    N = V[:, :rank] * (xp.sqrt(scaled.gram_gains(sigma))[:rank] * scale)
    if rank == n:
        return Preconditioner(N, None, norms, whole.ridge)
    is_cut = bool((sigma[rank] > 8 * noise) | (scaled.ridge > 0)) and rank > 0
    preconditioner = Preconditioner(N, None, _all_largest(norms), whole.ridge, V[:, :rank], is_cut)
    _require_nothing_lost(T, preconditioner, stream, xp.maximum(level, noise) / scale)
    return preconditioner
