"""What the derivatives of orthonormal factors share."""

from __future__ import annotations

from typing import Any

from torchsketch._core import (
    Array,
    Arrays,
    adjoint,
    adjoint_times,
    backend_of,
    identity,
    matmul,
    namespace,
    real_inner,
    total,
    variation,
)
from torchsketch.linalg.solvers import leading_places


def skew(X: Array) -> Array:
    return X - adjoint(X)


def diagonal_matrix(x: Array, like: Array) -> Array:
    return identity(x.shape[-1], like) * x[..., None, :]


def real_diagonal(X: Array) -> Array:
    return real_inner(identity(X.shape[-1], X), X, -2)


def halved_diagonal(X: Array) -> Array:
    """Return the lower triangle, with half of the diagonal."""
    xp = namespace(X)
    return xp.tril(X, k=-1) + xp.triu(xp.tril(X)) / 2


def _phase_pivots(V: Array) -> Array:
    """Return P such that turning column j of V by -Re(P_j' dV_j) keeps its largest entry real."""
    backend, fixed = backend_of(V), backend_of(V).constant(V)
    rows = backend.xp.arange(V.shape[-2], device=backend.device(V))[:, None]
    chosen = backend.cast(rows == leading_places(fixed), V.dtype)
    return 1j * chosen / real_inner(chosen, V, -2)[..., None, :]


def keeping_phases(vectors: Arrays, tangents: Arrays) -> Arrays:
    """Return the tangents, turned so that the sign rule stays true of the first of the vectors."""
    if not backend_of(vectors[0]).is_complex(vectors[0]):
        return tangents
    angles = -real_inner(_phase_pivots(vectors[0]), tangents[0], -2)[..., None, :]
    return [dX + 1j * angles * X for X, dX in zip(vectors, tangents, strict=True)]


def through_phases(vectors: Arrays, cotangents: Arrays) -> Any:
    """Return the first cotangent after the adjoint of `keeping_phases`. No other changes."""
    if not backend_of(vectors[0]).is_complex(vectors[0]) or all(x is None for x in cotangents):
        return cotangents[0]
    pairs = zip(vectors, cotangents, strict=True)
    torque = total(*(real_inner(1j * X, bar, -2) for X, bar in pairs if bar is not None))
    return total(cotangents[0], -_phase_pivots(vectors[0]) * torque[..., None, :])


def perturbed(Q: Array, change: Array) -> Array:
    """Return Q + change, kept orthonormal by a Newton-Schulz step. `change` is zero in value."""
    moved = Q + change
    return moved - matmul(moved, variation(adjoint_times(moved, moved))) / 2
