"""Sketched pseudoinverses: Theorems 4 to 7, and the randomized SVD and CUR as cases of them."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple, TypeAlias

from torchsketch._core import (
    NOISE_EPS,
    Array,
    ArrayLike,
    ArrayOut,
    LinearMap,
    PerItem,
    adjoint,
    adjoint_times,
    identity,
    matmul,
    noise_level,
    non_negative,
    on_device_of,
    on_own_device,
    relative_error,
    require_choice,
    require_shape,
    unit_scale,
    warn_caller,
)
from torchsketch.formulas import LowRank
from torchsketch.linalg import pinv
from torchsketch.sketch._measure import Measurer, RowSpace, TwoSided
from torchsketch.sketch._operators import Sketch, SketchKind

SketchedMethod: TypeAlias = Literal["rsvd", "two_sided", "nystrom", "cur"]

_ALL_FOUR, _FIRST_TWO = "{1,2,3,4}", "{1,2}"
_FIRST_SIZE = 16


@on_own_device
class SketchedInverse(LowRank):
    """A factored inverse X of shape (..., n, m), with what is known about each item.

    Attributes:
        rank: How many singular values X inverts; -1 for an item that is not finite.
        error: An estimate of |A - AXA| / |A| in the Frobenius norm, from independent probes.
        rank_preserved: Whether X has the whole numerical rank of A. If not, X inverts a low-rank
            approximation of A, and is far from A^+.
        kind: The Penrose identities that hold where the rank is preserved: "{1,2,3,4}", so that
            X is A^+, or "{1,2}".
    """

    rank: ArrayOut
    error: ArrayOut
    rank_preserved: ArrayOut
    kind: str


class _Recovered(NamedTuple):
    left: Array
    right: Array
    rank: Array
    kind: str
    #: Of the sketched rows, before truncation.
    rows: RowSpace
    #: G'A for the probes G, and G'AXA.
    probed: Array
    reproduced: Array


def _by_range(measurer: Measurer, Q: Any, size: int, rank: int | None, rtol: Any) -> _Recovered:
    """(W'A)^+ W' for an orthonormal basis W of AQ. The probes share the second pass over A."""
    xp, W = measurer.A.backend.xp, measurer.range_basis(Q, size)
    G, size = measurer.probes(), W.shape[-1]
    G = xp.broadcast_to(G, (*W.shape[:-1], G.shape[-1]))
    both = measurer.rows(adjoint(xp.concat([adjoint(W), adjoint(G)], axis=-2)))
    rows, probed = RowSpace(both[..., :size, :]), both[..., size:, :]
    U = rows.leading(size if rank is None else rank)
    core = adjoint_times(U, rows.T)
    inverse, found = pinv(core, rtol=rtol, return_rank=True)
    reproduced = matmul(probed, rows.V, matmul(inverse, core), adjoint(rows.V))
    left, right = matmul(rows.V, inverse), adjoint(matmul(W, U))
    return _Recovered(left, right, found, _ALL_FOUR, rows, probed, reproduced)


def _is_rotation(S: Array, measurer: Measurer) -> bool:
    """Whether S is square and orthogonal, up to one factor."""
    backend, size = measurer.A.backend, S.shape[-1]
    if S.shape[-2] != size or not size or not backend.is_concrete(S):
        return False
    gram = adjoint_times(S, S)
    error = relative_error(gram, gram[..., :1, :1] * identity(size, S))
    return bool(backend.xp.all(error <= noise_level(S)))


def _inner_inverse(inner: Any, position: int, B: Array) -> Array:
    choice = inner[position] if isinstance(inner, (tuple, list)) and len(inner) == 2 else inner
    G = on_device_of(B, "A", "inner", choice(B) if callable(choice) else choice)
    require_shape("inner's result", G, B.shape[-1], B.shape[-2], "to invert a sketch of A")
    return G


def _by_two_sides(
    measurer: Measurer, whole: TwoSided, method: str, rank: int | None, rtol: Any, inner: Any
) -> _Recovered:
    xp, seen = measurer.A.backend.xp, whole.truncated(rank if inner is None else None)
    if method == "nystrom":
        inverse, found = pinv(seen.core, rtol=rtol, return_rank=True)
        left, right = matmul(seen.Q, inverse), adjoint(seen.P)
        rotated = _is_rotation(whole.P, measurer) and _is_rotation(whole.Q, measurer)
        kind = _ALL_FOUR if rotated else _FIRST_TWO
    else:
        (left, p), (right, q) = (pinv(x, rtol=rtol, return_rank=True) for x in (seen.PA, seen.AQ))
        found, kind = xp.minimum(p, q), _ALL_FOUR if inner is None else _FIRST_TWO
        found = xp.minimum(found, pinv(seen.core, rtol=rtol, return_rank=True)[1])
        if inner is not None:
            left, right = _inner_inverse(inner, 0, seen.PA), _inner_inverse(inner, 1, seen.AQ)
        left = matmul(left, seen.core)
    probed = measurer.rows(measurer.probes())
    reproduced = measurer.rows(adjoint(matmul(probed, left, right)))
    return _Recovered(left, right, found, kind, RowSpace(whole.PA), probed, reproduced)


def _assessed(measurer: Measurer, found: _Recovered, rtol: Any) -> SketchedInverse:
    backend, rows = measurer.A.backend, found.rows
    xp, probed, V = backend.xp, backend.constant(found.probed), backend.constant(rows.V)
    scale = unit_scale(probed)
    probed = probed * scale
    size = xp.linalg.vector_norm(probed, axis=(-2, -1))

    def distance_to(x: Array) -> Array:
        return xp.linalg.vector_norm(x - probed, axis=(-2, -1)) / xp.where(
            size == 0, size + 1, size
        )

    result = SketchedInverse(found.left, found.right, dtype=measurer.A.dtype)
    error = distance_to(backend.constant(found.reproduced) * scale)
    result.error = backend.cast(error, backend.real_dtype(measurer.A.dtype))
    result.rank = xp.where(xp.isnan(error), -xp.ones_like(found.rank), found.rank)
    # The error also holds rounding, times the condition number. So the rank is judged apart, by
    # whether fresh combinations of A's rows lie in as many directions as X inverts.
    kept = xp.arange(rows.Vh.shape[-2], device=backend.device(V)) < found.rank[..., None]
    Vh = rows.Vh * backend.cast(kept, V.dtype)[..., None]
    outside = distance_to(matmul(probed, V, adjoint_times(Vh, Vh), adjoint(V)))
    result.rank_preserved = (outside <= 4 * (rtol + noise_level(V))) & (result.rank >= 0)
    result.kind = found.kind
    return result


def _require_consistent(method: str, rank: Any, tol: Any, P: Any, Q: Any, inner: Any) -> None:
    require_choice("method", method, ("rsvd", "two_sided", "nystrom", "cur"))
    given = P is not None or Q is not None
    if tol is not None and (rank is not None or given):
        raise ValueError("tol chooses the size of the sketches, so leave out rank, P and Q")
    if tol is not None and not 0 < tol < math.inf:
        raise ValueError(f"tol must be positive and finite, but is {tol}")
    if rank is None and tol is None and not given:
        raise ValueError("the size of the sketch is not known; pass rank, tol, or P and Q")
    if method == "rsvd" and P is not None:
        raise ValueError('method="rsvd" derives P from Q; to choose both, use method="two_sided"')
    if method == "cur" and given:
        raise ValueError(
            'method="cur" picks P and Q itself; to choose them, use method="two_sided"'
        )
    if inner is not None and method != "two_sided":
        raise ValueError(f'inner belongs to method="two_sided", but method is "{method}"')


@on_own_device
def sketched_pinv(
    A: ArrayLike | LinearMap,
    /,
    rank: int | None = None,
    *,
    method: SketchedMethod = "rsvd",
    sketch: SketchKind = "auto",
    P: ArrayLike | Sketch | None = None,
    Q: ArrayLike | Sketch | None = None,
    inner: Any = None,
    tol: float | None = None,
    oversample: int = 10,
    power_iterations: int = 0,
    rtol: PerItem | None = None,
    seed: int | None = None,
) -> SketchedInverse:
    """A factored inverse of A (..., m, n) from its sketches P'A and AQ.

    It is A^+ if they preserve the rank of A (except with "nystrom" or `inner`), and otherwise
    inverts a low-rank approximation. It costs a few products of A with k = rank + oversample
    vectors, plus O((m + n) k^2).

    Args:
        A: Dense, sparse, or anything with a `shape` and `@` on both sides.
        rank: The most singular values to invert. It may be left out if P or Q is given.
        method: "rsvd" is (W'A)^+ W' for an orthonormal basis W of AQ. "two_sided" is
            (P'A)^+ P'AQ (AQ)^+, and "cur" the same on rows and columns of A. "nystrom" is
            Q (P'AQ)^+ P'.
        sketch: The kind of sketch to draw, by the name of its function, or "auto".
        P: An array or `Sketch` of shape (..., m, p), in place of a random one.
        Q: Likewise, of shape (..., n, q).
        inner: For "two_sided", a function that gives any {1}-inverse of a matrix, or a pair of
            functions or arrays for P'A and AQ. The result is then not truncated to `rank`.
        tol: In place of `rank`, doubles the sketch until every item's `error` is below it.
        oversample: How many columns the sketches have beyond `rank`.
        power_iterations: Each takes two more products, and helps a slowly decaying spectrum.
        rtol: The relative cutoff for the sketches' singular values; by default eps * max(k, 128).
        seed: Gives the same sketches in every library; None draws fresh ones.

    >>> X = sketched_pinv([[1.0, 2, 3], [2, 4, 6]], 2, seed=0)
    >>> int(X.rank), bool(X.rank_preserved), X.kind, (70 * (X @ [1, 0])).round(6)
    (1, True, '{1,2,3,4}', array([1., 2., 3.]))
    """
    _require_consistent(method, rank, tol, P, Q, inner)
    measurer = Measurer(A, sketch, oversample, power_iterations, seed)
    backend, limit = measurer.A.backend, min(measurer.A.shape[-2:])
    P, Q = (x if x is None else measurer.sketch(name, x, 0) for name, x in (("P", P), ("Q", Q)))
    if rank is not None:
        size = measurer.size_for(rank)
    else:
        given: Any = P if Q is None else Q
        size = min(_FIRST_SIZE, limit) if tol is not None else given.shape[-1]
    chosen = non_negative("rtol", rtol, measurer.A.like)
    while True:
        cutoff = (
            backend.eps(measurer.A.like.dtype) * max(NOISE_EPS, size) if rtol is None else chosen
        )
        with backend.quietly():
            if method == "rsvd":
                found = _by_range(measurer, Q, size, rank, cutoff)
            else:
                if method == "cur" and sketch != "subsample":
                    seen = measurer.skeleton(min(size + oversample, limit), size)[2]
                else:
                    seen = measurer.two_sided(P, Q, size * (1 + (method == "nystrom")), size)
                found = _by_two_sides(measurer, seen, method, rank, cutoff, inner)
            result = _assessed(measurer, found, cutoff)
        if tol is None or not bool(backend.xp.any(result.error > tol)):
            return result
        # Once every item has its whole rank, what is left of the error is rounding.
        if size == limit or bool(backend.xp.all((result.error <= tol) | (result.rank < size // 2))):
            warn_caller(
                f"tol={tol} was not reached: the error stays at "
                f"{float(backend.xp.max(result.error)):.1e}; raise the precision or lower rtol",
                RuntimeWarning,
            )
            return result
        size = min(2 * size, limit)
