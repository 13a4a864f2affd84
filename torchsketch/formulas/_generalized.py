"""Generalized inverses, the equations that they solve, and the Penrose identities."""

from __future__ import annotations

from typing import NamedTuple

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    adjoint,
    adjoint_times,
    backend_of,
    count_of,
    finite_constant,
    identity,
    matmul,
    matrices,
    namespace,
    noise_level,
    norm,
    on_own_device,
    relative_error,
    require_shape,
    selection,
    unit_scale,
)
from torchsketch.formulas._checks import rounding_error, unless
from torchsketch.formulas._low_rank import LowRank, Operator
from torchsketch.formulas._subspaces import cr_factorize
from torchsketch.linalg import pinv


class PenroseResiduals(NamedTuple):
    """Relative Frobenius norms, one per item, in the order of the identities."""

    first: ArrayOut  #: |AXA - A| / |A|
    second: ArrayOut  #: |XAX - X| / |X|
    third: ArrayOut  #: |(AX)' - AX| / |AX|
    fourth: ArrayOut  #: |(XA)' - XA| / |XA|


def _asymmetry(F: Array, G: Array) -> Array:
    """That of F G. A large product is first rotated into the few directions that it involves."""
    backend = backend_of(F)
    if F.shape[-2] > 4 * F.shape[-1] > 0:
        both = backend.xp.concat(list(backend.xp.broadcast_arrays(F, adjoint(G))), axis=-1)
        Q = backend.qr(finite_constant(both))[0]
        F, G = adjoint_times(Q, F), matmul(G, Q)
    product = matmul(F, G)
    return relative_error(adjoint(product), product)


@on_own_device
def penrose_residuals(A: ArrayLike, X: ArrayLike | LowRank, /) -> PenroseResiduals:
    """How far X is from each of the four Penrose identities for A.

    All four vanish only if X is the pseudoinverse. Norms are Frobenius norms. It costs O(m n min(m,
    n)).

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        The matrices.
    X : array_like or LowRank, shape (..., n, m)
        The supposed inverses.

    Returns
    -------
    first : array, shape (...)
        ``|AXA - A| / |A|``.
    second : array, shape (...)
        ``|XAX - X| / |X|``.
    third : array, shape (...)
        ``|(AX)' - AX| / |AX|``.
    fourth : array, shape (...)
        ``|(XA)' - XA| / |XA|``.

    Raises
    ------
    ValueError
        If X does not have the shape of the transpose of A.

    Examples
    --------
    >>> from torchsketch import penrose_residuals
    >>> [float(x) for x in penrose_residuals([[1, 0], [0, 0]], [[1, 0], [0, 0]])]
    [0.0, 0.0, 0.0, 0.0]
    """
    (A, X), dtype = matrices(A=A, X=X.to_dense() if isinstance(X, LowRank) else X)
    backend, (m, n) = backend_of(A), A.shape[-2:]
    require_shape("X", X, n, m, f"to invert A of shape {tuple(A.shape)}")
    small = matmul(X, A) if n <= m else matmul(A, X)
    AXA, XAX = (
        (matmul(A, small), matmul(small, X)) if n <= m else (matmul(small, A), matmul(X, small))
    )
    residuals = relative_error(AXA, A), relative_error(XAX, X), _asymmetry(A, X), _asymmetry(X, A)
    return PenroseResiduals(*(backend.cast(x, backend.real_dtype(dtype)) for x in residuals))


def _special_solutions(R: Array, columns: Array) -> Array:
    """The basis of the null space that the echelon form R gives: one vector per free column."""
    xp, (rank, n) = namespace(R), R.shape[-2:]
    pivots = selection(columns, n, R)
    free = xp.argsort(count_of(pivots != 0), axis=-1, stable=True)[..., : n - rank]
    E = selection(free, n, R)
    return E - matmul(pivots, matmul(R, E))


@on_own_device
def generalized_inverse(
    A: ArrayLike,
    /,
    *,
    z12: ArrayLike | None = None,
    z21: ArrayLike | None = None,
    z22: ArrayLike | None = None,
) -> ArrayOut:
    """Any {1}-inverse of A, from its three free blocks.

    It is ``[R; R1]^-1 [[I, z12], [z21, z22]] [C, C1]^-1``. Here A = CR as in `cr_factorize`, and
    the columns of C1 and R1' are the special solutions of A'y = 0 and Ax = 0. Every {1}-inverse has
    this form, and it is a {1,2}-inverse exactly when z22 = z21 z12. The blocks default to zero,
    which gives the pseudoinverse. It costs O(m^3 + n^3).

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        If a block is given, all items must have one rank r.
    z12 : array_like, shape (..., r, m - r), optional
        Maps the left null space into the row space.
    z21 : array_like, shape (..., n - r, r), optional
        Maps the column space into the null space.
    z22 : array_like, shape (..., n - r, m - r), optional
        Maps the left null space into the null space.

    Returns
    -------
    array, shape (..., n, m)
        An X with AXA = A.

    Raises
    ------
    ValueError
        If a block does not fit the rank, or `cr_factorize` refuses A.

    Examples
    --------
    >>> from torchsketch import generalized_inverse
    >>> A = [[1, 0], [0, 0], [0, 0]]
    >>> generalized_inverse(A, z12=[[3, 2]], z21=[[3]], z22=[[3, 2]]).round(6)
    array([[1., 3., 2.],
           [3., 3., 2.]])
    """
    blocks = {name: z for name, z in {"z12": z12, "z21": z21, "z22": z22}.items() if z is not None}
    (A, *given), dtype = matrices(A=A, **blocks)
    X = pinv(A)
    if blocks:
        C, R, columns = cr_factorize(A)
        R1 = adjoint(_special_solutions(R, columns))
        C1 = _special_solutions(*cr_factorize(adjoint(A))[1:])
        # Each completion is orthogonal to its factor, so the big inverses split into these.
        lefts, rights = [pinv(x, rtol=0) for x in (R, R1)], [pinv(x, rtol=0) for x in (C, C1)]
        for name, Z in zip(blocks, given, strict=True):
            left, right = lefts[int(name[1]) - 1], rights[int(name[2]) - 1]
            require_shape(name, Z, left.shape[-1], right.shape[-2], f"as A has rank {C.shape[-1]}")
            X = X + matmul(left, Z, right)
    return backend_of(A).cast(X, dtype)


@on_own_device
def solve_two_sided(
    C: ArrayLike, R: ArrayLike, A: ArrayLike, /, *, z: ArrayLike | None = None
) -> ArrayOut:
    """Any solution X of C X R = A (Theorem 3).

    It is ``C^+ A R^+ + z - C^+ C z R R^+``, and every solution has this form.

    Parameters
    ----------
    C : array_like, shape (..., m, p)
        The left factor.
    R : array_like, shape (..., q, n)
        The right factor.
    A : array_like, shape (..., m, n)
        The right-hand side.
    z : array_like, shape (..., p, q), optional
        Chooses among the solutions. The default, zero, gives the one of least norm.

    Returns
    -------
    array, shape (..., p, q)
        The solution.

    Raises
    ------
    ValueError
        If there is no solution, or the shapes do not fit.

    Examples
    --------
    >>> from torchsketch import solve_two_sided
    >>> solve_two_sided([[1, 1]], [[1]], [[2]], z=[[1], [0]]).round(6)
    array([[1.5],
           [0.5]])
    """
    (C, R, A, *free), dtype = matrices(C=C, R=R, A=A, **({} if z is None else {"z": z}))
    require_shape("A", A, C.shape[-2], R.shape[-1], "to equal C X R")
    G, H = pinv(C), pinv(R)
    X = matmul(G, A, H)
    misfit = relative_error(matmul(matmul(C, matmul(G, A)), H, R), A)
    message = (
        "C X R = A has no solution, as A has columns outside the column space of C or rows outside "
        "the row space of R; pinv(C) @ A @ pinv(R) is the closest X"
    )
    X = unless(misfit > rounding_error(C, G) + rounding_error(R, H), X, message)
    for Z in free:
        require_shape("z", Z, C.shape[-1], R.shape[-2], "like X")
        X = X + Z - matmul(G, C, Z, matmul(R, H))
    return backend_of(X).cast(X, dtype)


@on_own_device
def oblique_projector(C: ArrayLike, P: ArrayLike | Operator, /) -> LowRank:
    """The projector ``C (P'C)^+ P'`` on the column space of C, which annuls the null space of P'.

    It costs O(m r p).

    Parameters
    ----------
    C : array_like, shape (..., m, r)
        Its columns span the range.
    P : array_like or Sketch, shape (..., m, p)
        With P = C, the projector is orthogonal.

    Returns
    -------
    LowRank
        Of shape (..., m, m).

    Raises
    ------
    ValueError
        If P'C has a lower rank than C, or the shapes do not fit.

    Examples
    --------
    >>> from torchsketch import oblique_projector
    >>> (oblique_projector([[1], [2]], [[1], [0]]) @ [3, 2]).round(6)
    array([3., 6.])
    """
    if isinstance(P, Operator):
        (like,), dtype = matrices(C=C)
        P = backend_of(like).cast(P @ identity(P.shape[-1], like), dtype)
    (C, P), dtype = matrices(C=C, P=P)
    require_shape("P", P, C.shape[-2], None, f"to sketch C of shape {tuple(C.shape)}")
    backend = backend_of(C)
    with backend.quietly():
        C, P = C * unit_scale(C), P * unit_scale(P)
    noise = backend.eps(C.dtype) * norm(backend.constant(P)) * norm(backend.constant(C))
    core = adjoint_times(P, C)
    inverse, rank = pinv(core, atol=noise, rtol=noise_level(core) / 8, return_rank=True)
    needed = pinv(backend.constant(C), return_rank=True)[1]
    message = (
        "P'C has a lower rank than C, so nothing projects on all of C along N(P'); give P more "
        "columns, or use P = C for the orthogonal projector"
    )
    right = unless((rank >= 0) & (rank < needed), matmul(inverse, adjoint(P)), message)
    return LowRank(C, right, dtype=dtype)
