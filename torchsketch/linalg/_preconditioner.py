"""From a sketch of a tall T, a matrix N whose columns T makes nearly orthonormal.

They span the directions that the cutoff keeps. A sketch moves singular values by a modest factor,
so it can decide that alone only if each is either far above the cutoff or mere rounding noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torchsketch.backends import (
    Array,
    _signs,
    adjoint,
    adjoint_times,
    backend_of,
    identity,
    matmul,
    norm,
    outside_of,
)
from torchsketch.backends._host import require_memory
from torchsketch.backends._philox import Stream
from torchsketch.backends._signs import Signs
from torchsketch.linalg._condition import keeps_everything
from torchsketch.linalg._cutoff import Filter
from torchsketch.linalg._portable import Problem
from torchsketch.linalg._tall import Tall, sketch_rows

_DISTORTION = 3
_NOISE_EPS = 16
# One pass over an entry of T takes about as long as this many multiply-adds of a QR.
_PASS_WORK = 5


class ConvergenceError(RuntimeError):
    """An iterative solve did not reach its tolerance."""


class NotFinite(Exception):
    """The matrix or an option is not finite."""


class RealCut(Exception):
    """The cutoff lies among singular values that are not noise."""


class Preconditioner(NamedTuple):
    N: Array
    #: The sketch-and-solve solution, or None.
    start: Array
    #: The norms of T's columns, roughly, as a column.
    norms: Array
    ridge: Array
    #: Orthonormal columns that span N, if some directions were dropped.
    kept: Array = None
    #: Whether those that were dropped are more than noise.
    is_cut: bool = False

    def dropped_part(self, Y: Array) -> Array:
        return 0 * Y if self.kept is None else outside_of(self.kept, Y)


def least_rows(columns: int) -> int:
    """A sketch of fewer rows distorts too much."""
    return 4 * columns + 64


def _sketch_rows(T: Tall, eps: float) -> int:
    """Balances the QR of the sketch against the iterations, which gain sqrt(n / rows) each."""
    n, compressed = T.columns, T.A.compressed_rows()
    entries = T.rows * n if compressed is None else 8 * (compressed[2].shape[0] + T.rows)

    def work(rows: int) -> float:
        return rows * n * n + _PASS_WORK * entries * 2 * math.log(eps) / math.log(n / rows)

    # With the copies that its QR makes, the sketch stays under a quarter of a dense T.
    larger = [rows for k in (6, 8, 12, 16, 24, 32, 48, 64) if (rows := k * n + 64) <= T.rows / 17]
    return min([least_rows(n), *larger], key=work)


def _exact_spectrum(T: Tall, scale: Array, sigma: Array, V: Array, shift: Array) -> list[Array]:
    """The singular values and vectors of scale * T, given those of its sketch.

    T'T + shift^2 is well conditioned in the sketch's basis, so its Cholesky factor is accurate.
    """
    backend = backend_of(V)
    xp, lengths = backend.xp, backend.xp.sqrt(sigma * sigma + shift * shift)
    N = V * (scale / lengths)
    images = xp.concat([T.adjoint_times(T.times(block)) for block in T.blocks(N)], axis=-1)
    gram = adjoint_times(N, images) + identity(T.columns, V) * (shift / lengths) ** 2
    root = adjoint(xp.linalg.cholesky((gram + adjoint(gram)) / 2))
    _, shifted, Vh = backend.svd(matmul(root * lengths, adjoint(V)))
    squares = (shifted - shift) * (shifted + shift)
    return [xp.sqrt(xp.maximum(squares, 0 * squares)), adjoint(Vh)]


def _require_nothing_lost(T: Tall, found: Preconditioner, stream: Stream, limit: Array) -> None:
    backend = backend_of(found.N)
    real = backend.empty((), found.N, backend.real_dtype(found.N.dtype))
    probe = _signs.generate(_signs.GAUSSIAN, stream._replace(part=1), T.columns, real)
    probe = backend.cast(probe[:, None], found.N.dtype)
    if not bool(norm(T.times(found.dropped_part(probe))) <= _DISTORTION * limit * norm(probe)):
        raise ConvergenceError("the sketch missed a direction of A by chance; try another seed")


def precondition(
    T: Tall, options: Filter, stream: Stream, L: Array = None, *, may_cut: bool = False
) -> Preconditioner:
    """Also starts the solve of T z = L. Raises NotFinite, and RealCut unless `may_cut`."""
    backend, n = T.A.backend, T.columns
    xp, eps = backend.xp, backend.eps(T.like.dtype)
    signs = Signs(stream, T.rows, _sketch_rows(T, eps), 8)
    size = 3 * signs.size * n * xp.finfo(T.like.dtype).bits / 8
    require_memory(size, f"a sketch with {n:,} columns", "use a sparse solver such as LSMR")
    options = options.completed(xp.broadcast_to(backend.full((), 0, T.like), (T.rows, n)))
    problem = Problem(T.sketched(signs), options)
    if bool(problem.failed):
        raise NotFinite
    scale, scaled, smooth = problem.scale, problem.options, options.is_smooth()
    sides = backend.full((signs.size, 1), 0, T.like) if L is None else sketch_rows(L, signs)
    if bool(smooth):
        R, C = backend.reflect(problem.stacked(), xp.concat([0 * sides[:n, :], sides], axis=-2))
    else:
        R, C = backend.reflect(problem.T, sides)
    norms = norm(R, -2)[:, None] / scale

    diagonal = xp.abs(xp.linalg.diagonal(R))
    wary = Filter(scaled.ridge, _DISTORTION * scaled.rtol, _DISTORTION * scaled.atol)
    hopeful = (xp.min(diagonal) > wary.level(xp.max(diagonal))) & (smooth | (scaled.ridge == 0))
    if bool(hopeful) and bool(smooth | keeps_everything(R, wary, hopeful)):
        N = backend.solve_upper(R, identity(n, R)) * scale
        return Preconditioner(N, None if L is None else matmul(N, C), norms, options.ridge)

    _, sigma, Vh = backend.svd(R)
    V, level, noise = adjoint(Vh), scaled.level(sigma[0]), _NOISE_EPS * eps * sigma[0]
    is_noise = (sigma <= noise) & (_DISTORTION * sigma <= level)
    if not bool(xp.all(is_noise | (sigma > _DISTORTION * level))):
        if not may_cut:
            raise RealCut
        sigma, V = _exact_spectrum(T, scale, sigma, V, xp.maximum(level / 2, 4 * noise))
    rank = int(xp.count_nonzero(scaled.keeps(sigma)))
    N = V[:, :rank] * (xp.sqrt(scaled.gram_gains(sigma))[:rank] * scale)
    if rank == n:
        return Preconditioner(N, None, norms, options.ridge)
    is_cut = bool((sigma[rank] > 8 * noise) | (scaled.ridge > 0)) and rank > 0
    # The basis V mixes the columns, so they can no longer be judged each on its own scale.
    found = Preconditioner(N, None, 0 * norms + xp.max(norms), options.ridge, V[:, :rank], is_cut)
    _require_nothing_lost(T, found, stream, xp.maximum(level, noise) / scale)
    return found
