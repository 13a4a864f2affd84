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
from torchsketch.linalg import matrix_rank, pinv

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


def _balancing(C: Array, Rh: Array) -> Array:
    """The powers of two D (..., 1, r) that cancel opposite scales in C D and D^-1 R.

    A term of the product may be small beside the largest. Each factor then keeps the share of that
    which it had, and no more, so that a cutoff drops from it only what it would from the product.
    """
    backend = backend_of(C)
    xp, factors = backend.xp, [backend.constant(x) for x in (C, Rh)]
    in_c, in_r = (xp.any(x != 0, axis=-2, keepdims=True) for x in factors)

    def deficits(scales: Array, counts: Array) -> Array:
        """How many bits each lies below the largest of those that count."""
        return scales - xp.min(
            xp.where(counts, scales, xp.max(scales, axis=-1, keepdims=True)), axis=-1, keepdims=True
        )

    c, r = (deficits(xp.log2(unit_scale(x, -2)), in_c & in_r) for x in factors)
    both = c + r
    share = c / xp.where(both == 0, xp.ones_like(both), both)
    kept = deficits(both, in_c & in_r)
    # A term that is zero leaves its one factor no larger than the others.
    largest = xp.max(xp.where(in_c & in_r, both - kept, xp.zeros_like(c)), axis=-1, keepdims=True)
    of_zero = xp.where(
        in_c, xp.minimum(c, xp.zeros_like(c)), xp.maximum(largest - r, xp.zeros_like(c))
    )
    exponents = xp.round(xp.where(in_c & in_r, c - share * kept, of_zero))
    limit = xp.full_like(exponents, 126 if backend.is_single(C.dtype) else 1022)
    return 2.0 ** xp.maximum(xp.minimum(exponents, limit), -limit)


def _factors(C: Any, R: Any, *, keeps_subspaces: bool) -> tuple[_Factor, _Factor, Any]:
    """Balanced. That moves the subspaces of Greville's conditions, unless both have full rank."""
    (C, R), dtype = matrices(C=C, R=R)
    require_shape("R", R, C.shape[-1], None, f"to follow C of shape {tuple(C.shape)}")
    backend, Rh = backend_of(C), adjoint(R)
    if 0 not in (*C.shape, *R.shape):
        with backend.quietly():
            D = _balancing(C, Rh)
            if keeps_subspaces:
                rank = backend.xp.minimum(matrix_rank(C * D), matrix_rank(Rh / D))
                D = backend.xp.where(
                    (rank == C.shape[-1])[..., None, None], D, backend.xp.ones_like(D)
                )
            C, Rh = C * D, Rh / D
    return _examine(C), _examine(Rh), dtype


def _is_invariant(own: _Factor, other: _Factor) -> Mask:
    """Whether G'G, for the other factor G, maps this factor's row space into itself."""
    G = other.F * unit_scale(other.F)
    gram = matmul(adjoint(G), G)
    return norm(matmul(complement(own.projector), gram, own.projector)) <= own.error * norm(gram)


@on_own_device
def reverse_order_law_holds(C: ArrayLike, R: ArrayLike, /) -> ArrayOut:
    """Whether the pseudoinverse of C R is the product ``R^+ C^+``.

    These are Greville's conditions, to within rounding: the columns of RR'C' lie in the row space
    of C, and those of C'CR in the column space of R. It costs O((m + n) r^2).

    Parameters
    ----------
    C : array_like, shape (..., m, r)
        The left factor.
    R : array_like, shape (..., r, n)
        The right factor.

    Returns
    -------
    array of bool, shape (...)
        The answer for each item.

    Raises
    ------
    ValueError
        If C and R cannot be multiplied.

    Examples
    --------
    >>> from torchsketch import reverse_order_law_holds
    >>> bool(reverse_order_law_holds([[1, 0]], [[1], [1]]))
    False
    """
    first, second, _ = _factors(C, R, keeps_subspaces=True)
    return _is_invariant(first, second) & _is_invariant(second, first)


def _projected_inverse(own: _Factor, other: _Factor) -> Array:
    """(F G^+ G)^+. What the projection leaves of F may be only its rounding errors."""
    if 0 in own.F.shape:
        return own.inverse
    noise = other.error * norm(backend_of(own.F).constant(own.F))
    return pinv(matmul(own.F, other.projector), atol=noise)


@on_own_device
def pinv_product(C: ArrayLike, R: ArrayLike, /, *, formula: Formula = "general") -> LowRank:
    """The pseudoinverse of a product C R, which is never formed.

    It costs O((m + n) r^2).

    Parameters
    ----------
    C : array_like, shape (..., m, r)
        The left factor.
    R : array_like, shape (..., r, n)
        The right factor.
    formula : {"general", "reverse_order", "macduffee"}, default "general"
        "general" is ``(C^+ C R)^+ (C R R^+)^+``, for any factors (Theorem 2). "reverse_order" is
        ``R^+ C^+``, where `reverse_order_law_holds` (Theorem 1). "macduffee" is ``R' (C'AR')^-1
        C'`` with A = CR, if both factors have rank r.

    Returns
    -------
    LowRank
        Of shape (..., n, m).

    Raises
    ------
    ValueError
        If C and R cannot be multiplied, or the precondition of the formula fails.

    Examples
    --------
    >>> from torchsketch import pinv_product
    >>> pinv_product([[1, 0]], [[1], [1]]).to_dense().round(6)
    array([[1.]])
    """
    require_choice("formula", formula, get_args(Formula))
    first, second, dtype = _factors(C, R, keeps_subspaces=formula == "reverse_order")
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
