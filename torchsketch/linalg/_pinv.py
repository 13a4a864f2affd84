"""The public pseudoinverse."""

from __future__ import annotations

from typing import Any, Literal, overload

from torchsketch._core import (
    NO_CONTEXT,
    NO_FILTER,
    Array,
    ArrayLike,
    ArrayT,
    Call,
    HostArray,
    HostData,
    PerItem,
    backend_of,
    common_batch,
    expand,
    from_lower_triangle,
    matrices,
    on_own_device,
    require_matrix,
)
from torchsketch.linalg._arguments import batch_shapes, read_filter, read_system, working_arrays
from torchsketch.linalg._primitives import PINV_PRIMITIVE, PinvSettings
from torchsketch.linalg._solve import kernel_name
from torchsketch.linalg._work import Work

_PLAIN = PinvSettings()


def _as_hermitian(A: Array) -> Array:
    if A.shape[-2] != A.shape[-1]:
        raise ValueError(
            f"hermitian=True needs square matrices, but A has shape {tuple(A.shape)}; leave it out"
        )
    return from_lower_triangle(A)


@overload
def pinv(
    A: ArrayT,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    hermitian: bool = False,
    return_rank: Literal[False] = False,
    check_finite: bool = False,
) -> ArrayT: ...
@overload
def pinv(
    A: ArrayT,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    hermitian: bool = False,
    return_rank: Literal[True],
    check_finite: bool = False,
) -> tuple[ArrayT, ArrayT]: ...
@overload
def pinv(
    A: HostData,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    hermitian: bool = False,
    return_rank: Literal[False] = False,
    check_finite: bool = False,
) -> HostArray: ...
@overload
def pinv(
    A: HostData,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    hermitian: bool = False,
    return_rank: Literal[True],
    check_finite: bool = False,
) -> tuple[HostArray, HostArray]: ...
@overload
def pinv(
    A: ArrayLike,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    hermitian: bool = False,
    return_rank: bool,
    check_finite: bool = False,
) -> Any: ...
@on_own_device
def pinv(
    A: Any,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    hermitian: bool = False,
    return_rank: bool = False,
    check_finite: bool = False,
) -> Any:
    """The Moore-Penrose pseudoinverse of each matrix in a batch.

    With ``A = U diag(s) V'``, the result is ``V diag(f) U'``. Here ``f = s / (s^2 + ridge)`` for
    ``s > max(atol, rtol * max(s))``, and f is 0 for the rest. It costs O(m n min(m, n)) per matrix,
    and is differentiable in `A` and `ridge`.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Of any rank, real or complex.
    rtol : float or array_like, shape (...), optional
        The cutoff, relative to the largest singular value. The default is ``eps * min(M, max(N,
        128))`` for the long side M and the short side N, and 0 where `atol` or `ridge` is positive.
    atol : float or array_like, shape (...), optional
        The absolute cutoff.
    ridge : float or array_like, shape (...), optional
        Damps the small singular values, which makes the result smooth across changes of rank.
    hermitian : bool, default False
        Read only the lower triangle, and take A to be Hermitian.
    return_rank : bool, default False
        Also return the ranks.
    check_finite : bool, default False
        Raise for an item that holds NaN or inf. Otherwise that item alone gives NaN and rank -1.

    Returns
    -------
    X : array, shape (..., n, m)
        In the library, device and dtype of `A`.
    rank : array of int, shape (...)
        How many singular values each item kept. It is returned only with `return_rank`.

    Raises
    ------
    ValueError
        If A has fewer than two axes, an option is negative, `hermitian` is set and A is not square,
        or `check_finite` finds NaN or inf.
    TypeError
        If A is sparse, or does not hold numbers.

    Examples
    --------
    >>> from torchsketch import pinv
    >>> pinv([[2.0, 0.0], [0.0, 4.0], [0.0, 0.0]]).round(3) + 0
    array([[0.5 , 0.  , 0.  ],
           [0.  , 0.25, 0.  ]])
    """
    backend, options = backend_of(A), NO_FILTER
    has_options = hermitian or ridge is not None or rtol is not None or atol is not None
    if not (has_options or check_finite) and backend.are_ready((A,)) and A.ndim >= 2:
        X, rank = backend.apply(PINV_PRIMITIVE, Call((A, None, None, None), _PLAIN, NO_CONTEXT))
        return (X, rank) if return_rank else X
    (A,), dtype, single = working_arrays((ridge, atol), A=A)
    backend = backend_of(A)
    require_matrix("A", A)
    if has_options:
        with backend.checking_shapes():
            A = _as_hermitian(A) if hermitian else A
            options = read_filter(A, ridge, rtol, atol, single)
            batch = common_batch(A=A.shape[:-2], **batch_shapes(options))
            A, options = expand(A, batch, 2), options.map(lambda x: expand(x, batch, 0))
    X, rank = PINV_PRIMITIVE((A, *options.arrays()), PinvSettings(bool(check_finite), single))
    X = backend.cast(X, dtype)
    return (X, rank) if return_rank else X


@on_own_device
def kernel_for(A: ArrayLike, B: ArrayLike | None = None, /) -> str:
    """The name of what computes ``pinv(A)``, or ``lstsq(A, B, method="direct")`` if B is given.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Its shape, dtype and device decide.
    B : array_like, shape (..., m, k), optional
        The right-hand sides.

    Returns
    -------
    str
        "portable", or a kernel such as "avx512". The names are for people to read.

    Raises
    ------
    ValueError
        If A has fewer than two axes, or B does not fit it.

    Examples
    --------
    >>> from torchsketch import kernel_for
    >>> import numpy as np
    >>> kernel_for(np.zeros((2000, 2000)))
    'portable'
    """
    if B is not None:
        system = read_system(A, B, None, None, None, None)
        return kernel_name(Work("lstsq", system.A, B=system.B))
    (matrix,), _ = matrices(A=A)
    return kernel_name(Work("pinv", matrix))
