"""The pseudoinverse of a product C R, which is never formed."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    Mask,
    adjoint,
    backend_of,
    complement,
    identity,
    matmul,
    matrices,
    norm,
    on_own_device,
    require_choice,
    require_shape,
    unit_scale,
)
from torchsketch.formulas._checks import rounding_error, unless
from torchsketch.formulas._low_rank import LowRank
from torchsketch.linalg import pinv

Formula: TypeAlias = Literal["general", "reverse_order", "macduffee"]


class _Factor(NamedTuple):
    """F is C or R', so that both have the inner size as their number of columns."""

    F: Array
    inverse: Array
    deficient: Mask
    #: F^+ F, and the size of its rounding errors.
    projector: Array
    error: Array


def _examine(F: Array) -> _Factor:
    backend = backend_of(F)
    xp, size = backend.xp, F.shape[-1]
    inverse, rank = pinv(F, return_rank=True)
    deficient = (rank >= 0) & (rank < size)
    # Squaring clears rounding errors out of the null space, where they would pass for rank.
    projector = matmul(inverse, F)
    projector = matmul(projector, adjoint(projector))
    projector = xp.where((rank == size)[..., None, None], identity(size, F), projector)
    error = rounding_error(F, inverse)
    return _Factor(F, inverse, deficient, projector, error * backend.cast(deficient, error.dtype))


def _factors(C: Any, R: Any) -> tuple[_Factor, _Factor, Any]:
    (C, R), dtype = matrices(C=C, R=R)
    require_shape("R", R, C.shape[-1], None, f"to follow C of shape {tuple(C.shape)}")
    return _examine(C), _examine(adjoint(R)), dtype


def _is_invariant(own: _Factor, other: _Factor) -> Mask:
    """Whether G'G, for the other factor G, maps this factor's row space into itself."""
    G = other.F * unit_scale(other.F)
    gram = matmul(adjoint(G), G)
    return norm(matmul(complement(own.projector), gram, own.projector)) <= own.error * norm(gram)


@on_own_device
def reverse_order_law_holds(C: ArrayLike, R: ArrayLike, /) -> ArrayOut:
    """Whether (CR)^+ = R^+ C^+, for each item of C (..., m, r) and R (..., r, n).

    These are Greville's conditions, to within rounding: the columns of RR'C' lie in the row space
    of C, and those of C'CR in the column space of R. It costs O((m + n) r^2).

    >>> bool(reverse_order_law_holds([[1, 0]], [[1], [1]]))
    False
    """
    first, second, _ = _factors(C, R)
    return _is_invariant(first, second) & _is_invariant(second, first)


def _projected_inverse(own: _Factor, other: _Factor) -> Array:
    """(F G^+ G)^+. What the projection leaves of F may be only its rounding errors."""
    if 0 in own.F.shape:
        return own.inverse
    noise = other.error * norm(backend_of(own.F).constant(own.F))
    return pinv(matmul(own.F, other.projector), atol=noise)


@on_own_device
def pinv_product(C: ArrayLike, R: ArrayLike, /, *, formula: Formula = "general") -> LowRank:
    """(CR)^+ as a `LowRank` of shape (..., n, m), for C (..., m, r) and R (..., r, n).

    It costs O((m + n) r^2). `formula` is one of:

    - "general": (C^+ C R)^+ (C R R^+)^+, for any factors (Theorem 2).
    - "reverse_order": R^+ C^+, where `reverse_order_law_holds` (Theorem 1).
    - "macduffee": R' (C'AR')^-1 C' with A = CR, if both factors have rank r.

    The last two raise ValueError where their precondition fails.

    >>> pinv_product([[1, 0]], [[1], [1]]).to_dense().round(6)
    array([[1.]])
    """
    require_choice("formula", formula, get_args(Formula))
    first, second, dtype = _factors(C, R)
    if formula == "general":
        left, right = _projected_inverse(second, first), _projected_inverse(first, second)
        return LowRank(adjoint(left), right, dtype=dtype)
    if formula == "reverse_order":
        violated = ~(_is_invariant(first, second) & _is_invariant(second, first))
        violated, reason = violated & (first.deficient | second.deficient), "Greville's conditions"
    else:
        violated, reason = (
            first.deficient | second.deficient,
            "independent columns in C and rows in R",
        )
    message = f'formula="{formula}" needs {reason}, which these factors lack; use formula="general"'
    # MacDuffee's core is (RR')^-1 (C'C)^-1. Each half joins its outer factor as a pseudoinverse,
    # which QR gives without squaring the condition number.
    return LowRank(unless(violated, adjoint(second.inverse), message), first.inverse, dtype=dtype)
