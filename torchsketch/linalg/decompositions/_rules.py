"""The derivatives of the SVD, of eigenvectors and of QR, from the factors themselves.

They have no finite value where two values are equal, or a pivot is zero. There, the terms that
would divide by rounding error are left out.
"""

from __future__ import annotations

from typing import Any

from torchsketch._core import (
    Array,
    Arrays,
    adjoint,
    adjoint_times,
    backend_of,
    from_lower_triangle,
    hermitian_sum,
    identity,
    matmul,
    namespace,
    outside_of,
    real_inner,
    total,
    unit_scale,
)
from torchsketch.linalg.decompositions._portable import leading_places
from torchsketch.linalg.decompositions._ties import TIE_EPS, over_pairs, reciprocal, value_errors


def skew(X: Array) -> Array:
    return X - adjoint(X)


def _diagonal_matrix(x: Array, like: Array) -> Array:
    return identity(x.shape[-1], like) * x[..., None, :]


def _real_diagonal(X: Array) -> Array:
    return real_inner(identity(X.shape[-1], X), X, -2)


def _phase_pivots(V: Array) -> Array:
    """P such that turning column j of V by -Re(P_j' dV_j) keeps its largest entry real."""
    backend, fixed = backend_of(V), backend_of(V).constant(V)
    rows = backend.xp.arange(V.shape[-2], device=backend.device(V))[:, None]
    chosen = backend.cast(rows == leading_places(fixed), V.dtype)
    return 1j * chosen / real_inner(chosen, V, -2)[..., None, :]


def keeping_phases(vectors: Arrays, tangents: Arrays) -> Arrays:
    """The tangents, with the turn that keeps the sign rule true of the first of the vectors."""
    if not backend_of(vectors[0]).is_complex(vectors[0]):
        return tangents
    angles = -real_inner(_phase_pivots(vectors[0]), tangents[0], -2)[..., None, :]
    return [dX + 1j * angles * X for X, dX in zip(vectors, tangents, strict=True)]


def through_phases(vectors: Arrays, cotangents: Arrays) -> Any:
    """The adjoint of that. Only the first cotangent changes, and this is it."""
    if not backend_of(vectors[0]).is_complex(vectors[0]) or all(x is None for x in cotangents):
        return cotangents[0]
    pairs = zip(vectors, cotangents, strict=True)
    torque = total(*(real_inner(1j * X, bar, -2) for X, bar in pairs if bar is not None))
    return total(cotangents[0], -_phase_pivots(vectors[0]) * torque[..., None, :])


def svd_jvp(factors: Arrays, dA: Array) -> Arrays:
    """With P = U' dA V, the vectors turn alike by P's Hermitian part, and apart by the rest."""
    U, S, Vh = factors
    V, k = adjoint(Vh), S.shape[-1]
    errors = value_errors(S, U, V)
    inverse, image = reciprocal(S, errors)[..., None, :], matmul(dA, V)
    P = adjoint_times(U, image)
    alike = hermitian_sum(P) * over_pairs(S, errors, -1) / 2
    apart = skew(P) * over_pairs(S, errors, 1) / 2
    dU, dV = matmul(U, alike + apart), matmul(V, alike - apart)
    if U.shape[-2] > k:
        dU = dU + (image - matmul(U, P)) * inverse
    if V.shape[-2] > k:
        dV = dV + outside_of(V, adjoint_times(dA, U)) * inverse
    dV, dU = keeping_phases((V, U), (dV, dU))
    return dU, _real_diagonal(P), adjoint(dV)


def svd_vjp(factors: Arrays, cotangents: Arrays) -> Array:
    (U, S, Vh), (U_bar, S_bar, Vh_bar) = factors, cotangents
    V, k = adjoint(Vh), S.shape[-1]
    if U_bar is None and Vh_bar is None:
        return matmul(U * S_bar[..., None, :], Vh)
    V_bar = through_phases((V, U), (Vh_bar if Vh_bar is None else adjoint(Vh_bar), U_bar))
    J, K = (x if x is None else skew(adjoint_times(X, x)) for X, x in ((U, U_bar), (V, V_bar)))
    errors = value_errors(S, U, V)
    alike, apart = total(J, K), total(J, K if K is None else -K)
    core = (alike * over_pairs(S, errors, -1) + apart * over_pairs(S, errors, 1)) / 2
    left = matmul(U, core if S_bar is None else core + _diagonal_matrix(S_bar, U))
    inverse = reciprocal(S, errors)[..., None, :]
    if U_bar is not None and U.shape[-2] > k:
        left = left + outside_of(U, U_bar) * inverse
    if V_bar is not None and V.shape[-2] > k:
        return matmul(left, Vh) + matmul(U * inverse, adjoint(outside_of(V, V_bar)))
    return matmul(left, Vh)


def _over_gaps(values: Array, V: Array) -> Array:
    return over_pairs(values, value_errors(values, V, V, are_squares=True), -1)


def eigh_jvp(factors: Arrays, dA: Array) -> Arrays:
    values, V = factors
    P = matmul(adjoint(V), from_lower_triangle(dA), V)
    return _real_diagonal(P), *keeping_phases([V], [matmul(V, P * _over_gaps(values, V))])


def _halved_diagonal(X: Array) -> Array:
    """The lower triangle, with half of the diagonal."""
    xp = namespace(X)
    return xp.tril(X, k=-1) + xp.triu(xp.tril(X)) / 2


def eigh_vjp(factors: Arrays, cotangents: Arrays) -> Array:
    """Only the lower triangle was read, so the gradient is zero above the diagonal."""
    (values, V), (values_bar, V_bar) = factors, cotangents
    core: Any = None if values_bar is None else _diagonal_matrix(2 * values_bar, V)
    if V_bar is not None:
        K = adjoint_times(V, through_phases([V], [V_bar]))
        core = total(core, skew(K) * _over_gaps(values, V))
    return _halved_diagonal(matmul(V, core, adjoint(V)))


class _Triangle:
    """The leading square of R. A column whose pivot is only rounding error counts as absent."""

    def __init__(self, R: Array) -> None:
        backend, size = backend_of(R), R.shape[-2]
        xp, self._scale = backend.xp, unit_scale(R[..., :size], -2)
        R = R[..., :size] * self._scale
        pivots = _real_diagonal(backend.constant(R))[..., None]
        is_noise = pivots <= backend.eps(R.dtype) * (size + TIE_EPS)
        self._R = xp.where(is_noise, identity(size, R), R)
        self._kept = backend.transpose(backend.cast(~is_noise, R.dtype))

    def divided(self, X: Array) -> Array:
        """X R^-1."""
        solve = backend_of(X).solve_upper
        return adjoint(solve(self._R, adjoint(X * self._scale), adjoint=True)) * self._kept

    def divided_by_adjoint(self, X: Array) -> Array:
        return adjoint(backend_of(X).solve_upper(self._R, adjoint(X * self._kept))) * self._scale


def qr_jvp(factors: Arrays, dA: Array) -> Arrays:
    """Q turns within its span by just as much as keeps R triangular."""
    Q, R = factors
    moved = _Triangle(R).divided(dA[..., : R.shape[-2]])
    inside = adjoint_times(Q, moved)
    turn = skew(_halved_diagonal(inside))
    dQ = matmul(Q, turn) if Q.shape[-2] == Q.shape[-1] else moved + matmul(Q, turn - inside)
    return dQ, namespace(R).triu(adjoint_times(Q, dA) - matmul(turn, R))


def qr_vjp(factors: Arrays, cotangents: Arrays) -> Array:
    (Q, R), (Q_bar, R_bar) = factors, cotangents
    backend, (*batch, k, n) = backend_of(Q), R.shape
    inside = Q_bar if Q_bar is None else adjoint_times(Q, Q_bar)
    R_bar = R_bar if R_bar is None else backend.xp.triu(R_bar)
    turn = _halved_diagonal(
        skew(total(inside, R_bar if R_bar is None else -matmul(R_bar, adjoint(R))))
    )
    has_outside = Q_bar is not None and Q.shape[-2] > k
    leading = _Triangle(R).divided_by_adjoint(
        Q_bar + matmul(Q, turn - inside) if has_outside else matmul(Q, turn)
    )
    if n > k:
        leading = backend.side_by_side([leading, backend.full((*batch, k, n - k), 0, Q)])
    return total(leading, R_bar if R_bar is None else matmul(Q, R_bar))
