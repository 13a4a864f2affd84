"""The public pseudoinverse."""

from __future__ import annotations

from typing import Any

from torchsketch.backends import Array, adjoint, backend_of, floating_arrays
from torchsketch.linalg import _arguments, _complex, _kernels
from torchsketch.linalg._pinv_rules import PINV


def _from_lower_triangle(A: Array) -> Array:
    if A.shape[-2] != A.shape[-1]:
        raise ValueError(
            f"hermitian=True needs square matrices, but A has shape {tuple(A.shape)}; leave it out"
        )
    backend = backend_of(A)
    xp = backend.xp
    below, diagonal = xp.tril(A, k=-1), xp.triu(xp.tril(A))
    with backend.quietly():
        return below + adjoint(below) + (xp.real(diagonal) if backend.is_complex(A) else diagonal)


def pinv(
    A: Any,
    /,
    *,
    rtol: Any = None,
    atol: Any = None,
    ridge: Any = None,
    hermitian: bool = False,
    return_rank: bool = False,
    check_finite: bool = False,
) -> Any:
    """The Moore-Penrose pseudoinverse of each matrix in a batch.

    With A = U diag(s) V', the result is V diag(f) U', where f = s / (s^2 + ridge) for
    s > max(atol, rtol * max(s)), and f = 0 for the rest. It costs O(m n min(m, n)) per matrix and
    is differentiable in `A` and `ridge`.

    Args:
        A: Shape (..., m, n), of any rank, real or complex.
        rtol: A number, or one per item. The default is eps * min(M, max(N, 128)) for the long
            side M and the short side N, and 0 where `atol` or `ridge` is positive.
        atol: A number, or one per item.
        ridge: A number, or one per item. It makes the result smooth across changes of rank.
        hermitian: Read only the lower triangle, and take A to be Hermitian.
        return_rank: Also return how many singular values each item kept.
        check_finite: Raise ValueError for an item that holds NaN or inf. Otherwise that item
            alone gives NaN and rank -1.

    Returns:
        X of shape (..., n, m), in the library, device and dtype of `A`; or `(X, rank)`.

    >>> pinv([[2.0, 0.0], [0.0, 4.0], [0.0, 0.0]]).round(3) + 0
    array([[0.5 , 0.  , 0.  ],
           [0.  , 0.25, 0.  ]])
    """
    backend, (A,), dtype = floating_arrays(A=A)
    _arguments.require_matrix("A", A)
    if hermitian:
        A = _from_lower_triangle(A)
    operands: list[Array] = [A, None, None, None]
    if ridge is not None or rtol is not None or atol is not None:
        A = _arguments.widened_for(ridge, backend, A)
        options = _arguments.read_filter(A, ridge, rtol, atol)
        batch = _arguments.common_batch(A=A.shape[:-2], **_arguments.batch_shapes(options))
        A = _arguments.expand(A, batch, 2)
        operands = [A, *[_arguments.expand(x, batch, 0) for x in options]]
    if 0 in A.shape:
        X, rank = adjoint(A) * 0, backend.full(A.shape[:-2], 0, A, backend.xp.int64)
    else:
        X, rank = backend.apply(PINV, operands, (int(check_finite),))
    X = backend.cast(X, dtype)
    return (X, rank) if return_rank else X


def kernel_for(A: Any, B: Any = None, /) -> str:
    """The name of what computes `pinv(A)`, or `lstsq(A, B, method="direct")` if B is given.

    It is "portable" or names a kernel, such as "avx512". The names are for people to read.

    >>> import numpy as np
    >>> kernel_for(np.zeros((2000, 2000)))
    'portable'
    """
    backend, (A, *sides), _ = floating_arrays(A=A) if B is None else floating_arrays(A=A, B=B)
    _arguments.require_matrix("A", A)
    count = None if not sides else 1 if _arguments.is_vector(sides[0], A) else sides[0].shape[-1]
    kernel = _kernels.select(
        backend, backend.xp.real(A) if _complex.serves(backend, A) else A, count
    )
    return "portable" if kernel is None else kernel.name
