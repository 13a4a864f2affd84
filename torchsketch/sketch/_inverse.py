"""Sketched pseudoinverses: Theorems 4 to 7, and the randomized SVD and CUR as cases of them."""

from __future__ import annotations

import math
from collections.abc import Callable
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
    backend_of,
    count_of,
    expand,
    identity,
    matmul,
    namespace,
    noise_level,
    non_negative,
    on_device_of,
    on_own_device,
    relative_error,
    require_choice,
    require_shape,
    warn_caller,
)
from torchsketch.formulas import LowRank
from torchsketch.linalg import constant_qr, constant_svd, matrix_rank, pinv
from torchsketch.sketch._assessment import (
    Assessment,
    Evidence,
    is_inner_inverse,
    is_orthogonal_projector,
)
from torchsketch.sketch._measure import Measurer, PowerIterations, RowSpace, TwoSided
from torchsketch.sketch._operators import Sketch, SketchKind

SketchedMethod: TypeAlias = Literal["rsvd", "two_sided", "nystrom", "cur"]

_ALL_FOUR, FIRST_TWO = "{1,2,3,4}", "{1,2}"
_FIRST_SIZE = 16
_VERDICT = "rank", "error", "rank_preserved"


@on_own_device
class SketchedInverse(LowRank):
    """What `sketched_pinv` returns: a `LowRank` inverse X, with what is known about each item.

    Attributes
    ----------
    rank : array of int, shape (...)
        How many singular values X inverts; -1 for an item that is not finite.
    error : array, shape (...)
        An estimate of ``|A - AXA| / |A|`` in the Frobenius norm, from independent probes.
    rank_preserved : array of bool, shape (...)
        Whether probes show that X inverts just the singular values of A above the cutoff, and obeys
        the identities of its kind. If not, X inverts a low-rank approximation of A, and may be far
        from the pseudoinverse.
    kind : str
        The Penrose identities that hold where the rank is preserved: "{1,2,3,4}", so that X is the
        pseudoinverse, or "{1,2}".

    Examples
    --------
    >>> import numpy as np
    >>> from torchsketch import sketched_pinv
    >>> X = sketched_pinv(np.diag([4.0, 2.0, 1.0]), 2, seed=0)  # The sketch loses a rank.
    >>> X.shape, int(X.rank), bool(X.rank_preserved)
    ((3, 3), 2, False)
    """

    rank: ArrayOut
    error: ArrayOut
    rank_preserved: ArrayOut
    kind: str

    def __getattr__(self, name: str) -> Any:
        """Judging X takes as long as finding it, so that waits until the verdict is read."""
        judge = self.__dict__.get("_judge")
        if judge is None or name not in _VERDICT:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        verdict = on_own_device(lambda _: judge())(self)
        # On a device, a replayed CUDA graph may yet overwrite what it is found from.
        if backend_of(self.left).is_readable(self.left):
            self.__dict__.update(verdict, _judge=None)
        return verdict[name]

    def __getstate__(self) -> dict[str, Any]:
        state = {**{name: getattr(self, name) for name in _VERDICT}, **self.__dict__}
        return {name: value for name, value in state.items() if name != "_judge"}


class Recovered(NamedTuple):
    """X = left @ right."""

    left: Array
    right: Array
    kind: str
    #: It holds only small arrays, and never A.
    gather: Callable[[], Evidence]


def _truncated_inverse(rows: RowSpace, U: Array, rtol: Any) -> tuple[Array, Array]:
    """(U'T)^+ and its rank, for leading left singular vectors U of T."""
    backend, count = backend_of(U), U.shape[-1]
    if backend.is_differentiated(rows.T) or not isinstance(rtol, float):
        return pinv(adjoint_times(U, rows.T), rtol=rtol, return_rank=True)
    sigma = rows.sigma[..., :count]
    kept = sigma > rtol * sigma[..., :1]
    divisors = backend.xp.where(kept, sigma, backend.xp.ones_like(sigma))
    gains = backend.cast(kept, sigma.dtype) / divisors
    return adjoint(rows.Vh[..., :count, :]) * gains[..., None, :], count_of(kept)


def _by_range(measurer: Measurer, Q: Any, size: int, rank: int | None, rtol: Any) -> Recovered:
    """(W'A)^+ W' for an orthonormal basis W of AQ. The probes share the second pass over A."""
    backend, W = measurer.A.backend, measurer.range_basis(Q, size)
    G, size = measurer.probes(), W.shape[-1]
    both = measurer.rows(backend.side_by_side([W, expand(G, tuple(W.shape[:-2]), 2)]))
    rows = RowSpace(both[..., :size, :])
    U = rows.leading(size if rank is None else rank)
    inverse, kept_rank = _truncated_inverse(rows, U, rtol)
    left, right = matmul(rows.V, inverse), adjoint(matmul(W, U))

    def gather() -> Evidence:
        probed = backend.constant(both[..., size:, :])
        image = matmul(probed, backend.constant(left), backend.constant(right))
        return Evidence(
            kept_rank,
            rows.sigma,
            rows.right_vectors(),
            probed,
            obeys=is_orthogonal_projector(image, G),
        )

    return Recovered(left, right, _ALL_FOUR, gather)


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


def nystrom_factors(seen: TwoSided, rtol: Any) -> tuple[Array, Array, Array]:
    """Those of Q (P'AQ)^+ P', and its rank."""
    inverse, rank = pinv(seen.core, rtol=rtol, return_rank=True)
    return matmul(seen.Q, inverse), adjoint(seen.P), rank


def _two_sided_factors(seen: TwoSided, rtol: Any, inner: Any) -> tuple[Array, Array, Array, Any]:
    """Those of (P'A)^+ P'AQ (AQ)^+, its rank, and whether any `inner` gave {1}-inverses."""
    xp = namespace(seen.core)
    (left, p), (right, q) = (pinv(x, rtol=rtol, return_rank=True) for x in (seen.PA, seen.AQ))
    rank, obeys = xp.minimum(xp.minimum(p, q), matrix_rank(seen.core, rtol=rtol)), True
    if inner is not None:
        G, H = _inner_inverse(inner, 0, seen.PA), _inner_inverse(inner, 1, seen.AQ)
        obeys = is_inner_inverse(seen.PA, G, left) & is_inner_inverse(
            *map(adjoint, (seen.AQ, H, right))
        )
        left, right = G, H
    return matmul(left, seen.core), right, rank, obeys


def _by_two_sides(
    measurer: Measurer, whole: TwoSided, method: str, rank: int | None, rtol: Any, inner: Any
) -> Recovered:
    constant, seen = measurer.A.backend.constant, whole.truncated(rank if inner is None else None)
    if method == "nystrom":
        (left, right, kept_rank), obeys = nystrom_factors(seen, rtol), True
        has_all_four = _is_rotation(whole.P, measurer) and _is_rotation(whole.Q, measurer)
    else:
        (left, right, kept_rank, obeys), has_all_four = (
            _two_sided_factors(seen, rtol, inner),
            inner is None,
        )
    # Sketches distort singular values, so A's own are measured along the rows that they found.
    G, V = measurer.probes(), constant_qr(adjoint(whole.PA))[0]
    _, sigma, Vh = constant_svd(measurer.columns(V))
    probed = constant(measurer.rows(G))
    image = matmul(probed, constant(left), constant(right))
    reproduced = constant(measurer.rows(adjoint(image)))
    if has_all_four:
        H = measurer.probes("Q")
        other = constant(matmul(left, matmul(right, measurer.columns(H))))
        obeys = is_orthogonal_projector(image, G) & is_orthogonal_projector(adjoint(other), H)
    evidence = Evidence(kept_rank, sigma, matmul(Vh, adjoint(V)), probed, reproduced, obeys)
    return Recovered(left, right, _ALL_FOUR if has_all_four else FIRST_TWO, lambda: evidence)


def as_inverse(recovered: Recovered, cutoff: Any, dtype: Any) -> SketchedInverse:
    backend, result = (
        backend_of(recovered.left),
        SketchedInverse(recovered.left, recovered.right, dtype=dtype),
    )
    xp, result.kind = backend.xp, recovered.kind

    def judge() -> dict[str, Array]:
        with backend.quietly():
            evidence = recovered.gather()
            assessment, failed = Assessment(evidence, cutoff), xp.full_like(evidence.rank, -1)
            return {
                "rank": xp.where(xp.isnan(assessment.error), failed, evidence.rank),
                "error": backend.cast(assessment.error, backend.real_dtype(dtype)),
                "rank_preserved": assessment.has_whole_rank() & evidence.obeys,
            }

    if backend.is_concrete(recovered.left):
        vars(result)["_judge"] = judge
    else:
        result.rank, result.error, result.rank_preserved = judge().values()
    return result


def cutoff_for(rtol: Any, size: int, like: Array) -> Any:
    """The caller's, or the default for a sketch of this size."""
    if rtol is None:
        return backend_of(like).eps(like.dtype) * max(NOISE_EPS, size)
    return non_negative("rtol", rtol, like)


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
    power_iterations: PowerIterations = 0,
    rtol: PerItem | None = None,
    seed: int | None = None,
) -> SketchedInverse:
    """A factored inverse of A from its sketches P'A and AQ.

    It is the pseudoinverse if they preserve the rank of A, except with "nystrom" or `inner`.
    Otherwise it inverts a low-rank approximation. It costs a few products of A with k = rank +
    oversample vectors, plus O((m + n) k^2).

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Dense, sparse, or anything with a ``shape`` and ``@`` on both sides.
    rank : int, optional
        The most singular values to invert. It may be left out if `tol`, `P` or `Q` is given.
    method : {"rsvd", "two_sided", "nystrom", "cur"}, default "rsvd"
        "rsvd" is ``(W'A)^+ W'`` for an orthonormal basis W of AQ. "two_sided" is ``(P'A)^+ P'AQ
        (AQ)^+``, and "cur" the same on rows and columns of A. "nystrom" is ``Q (P'AQ)^+ P'``.
    sketch : str, default "auto"
        The kind of sketch to draw, by the name of its function in `torchsketch.sketch`.
    P : array_like or Sketch, shape (..., m, p), optional
        In place of a random sketch of the rows.
    Q : array_like or Sketch, shape (..., n, q), optional
        In place of a random sketch of the columns.
    inner : callable or pair, optional
        For "two_sided", a function that gives any {1}-inverse of a matrix, or a pair of functions
        or arrays for P'A and AQ. The result is then not truncated to `rank`.
    tol : float, optional
        In place of `rank`, doubles the sketch until every item's error is below it, with a
        confidence of 99%.
    oversample : int, default 10
        How many columns the sketches have beyond `rank`.
    power_iterations : int or "auto", default 0
        Each takes two more products, and helps a slowly decaying spectrum. "auto" takes enough for
        nearly the best error.
    rtol : float or array_like, shape (...), optional
        The relative cutoff for the sketches' singular values; by default ``eps * max(k, 128)``.
    seed : int, optional
        Gives the same sketch in every library; None draws a fresh one.

    Returns
    -------
    SketchedInverse
        Of shape (..., n, m). Its `rank_preserved` tells whether it is what its `kind` says.

    Raises
    ------
    ValueError
        If nothing gives the size of the sketch, the arguments do not suit the method or each other,
        or `rank` exceeds the shorter side of A.

    Warns
    -----
    RuntimeWarning
        If rounding keeps the error above `tol`.

    Examples
    --------
    >>> from torchsketch import sketched_pinv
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
    while True:
        cutoff = cutoff_for(rtol, size, measurer.A.like)
        with backend.quietly():
            if method == "rsvd":
                recovered = _by_range(measurer, Q, size, rank, cutoff)
            else:
                if method == "cur" and sketch != "subsample":
                    seen = measurer.skeleton(min(size + oversample, limit), size)
                else:
                    # The longer side has room to oversample even where the shorter has none.
                    wanted = (
                        size + oversample * (size == limit) if rank is None else rank + oversample
                    )
                    seen = measurer.two_sided(P, Q, wanted * (1 + (method == "nystrom")), wanted)
                recovered = _by_two_sides(measurer, seen, method, rank, cutoff, inner)
            result = as_inverse(recovered, cutoff, measurer.A.dtype)
            if tol is None:
                return result
            falls_short = Assessment(recovered.gather(), cutoff).error_bound() > tol
        # Once an item has its whole rank, what is left of the error is rounding.
        if size == limit or not bool(backend.xp.any(falls_short & (result.rank >= size // 2))):
            if bool(backend.xp.any(result.error > tol)):
                warn_caller(
                    f"tol={tol} was not reached: the error stays at "
                    f"{float(backend.xp.max(result.error)):.1e}; raise the precision or lower rtol",
                    RuntimeWarning,
                )
            return result
        size = min(2 * size, limit)
