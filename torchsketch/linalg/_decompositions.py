"""The public SVD, eigenvalues, QR and rank."""

from __future__ import annotations

from typing import Any, NamedTuple

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    Arrays,
    PerItem,
    Primitive,
    adjoint,
    adjoint_times,
    backend_of,
    matmul,
    matrices,
    on_own_device,
    variation,
)
from torchsketch.backends.native import Factoring
from torchsketch.linalg._bases import perturbed
from torchsketch.linalg._factor_values import by_kernel
from torchsketch.linalg._factoring import EIGH, QR, SVD, FactorSettings
from torchsketch.linalg._pinv import pinv
from torchsketch.linalg.decompositions import with_fixed_phases

_WHOLE, _VALUES_ONLY = FactorSettings(), FactorSettings(is_whole=False)
_FLAGGING_TIES = FactorSettings(flags_ties=True)


class SVDResult(NamedTuple):
    """A = U diag(S) Vh."""

    U: ArrayOut
    S: ArrayOut
    Vh: ArrayOut


class EighResult(NamedTuple):
    """A = eigenvectors diag(eigenvalues) eigenvectors'."""

    eigenvalues: ArrayOut
    eigenvectors: ArrayOut


class QRResult(NamedTuple):
    """A = Q R."""

    Q: ArrayOut
    R: ArrayOut


def at_once(A: Any, operation: Factoring, is_whole: bool) -> Arrays | None:
    """A kernel's results for a plain array. On one small matrix, checks would take longer."""
    if backend_of(A).is_untracked((A,)) and A.ndim >= 2:
        return by_kernel(operation, (A,), is_whole)
    return None


def in_dtype(outputs: Arrays, dtype: Any) -> Arrays:
    """Real outputs stay real."""
    backend = backend_of(outputs[0])
    real = backend.real_dtype(dtype)
    with backend.quietly():
        return [backend.cast(x, dtype if backend.is_complex(x) else real) for x in outputs]


def _decomposed(primitive: Primitive, A: Any, settings: FactorSettings = _WHOLE) -> Arrays:
    (A,), dtype = matrices(A=A)
    return in_dtype(primitive((A,), settings), dtype)


def _complement(U: Array) -> Array:
    """Orthonormal columns that complete those of U. They turn no more than they must with U."""
    backend, (*batch, m, k) = backend_of(U), U.shape
    padded = backend.side_by_side([backend.constant(U), backend.full((*batch, m, m - k), 0, U)])
    (rest,) = with_fixed_phases(QR((padded,), _WHOLE)[0][..., k:])
    if not backend.is_differentiated(U):
        return rest
    return perturbed(rest, -matmul(U, variation(adjoint_times(U, rest))))


@on_own_device
def svd(A: ArrayLike, /, *, full_matrices: bool = False) -> SVDResult:
    """The singular value decomposition A = U diag(S) Vh of each matrix in a batch.

    The largest entry of each right vector is real and positive. Derivatives are finite at any rank:
    two equal values add nothing for turning their vectors into each other.

    .. warning:: Where values are equal and the loss uses both them and their vectors, as
       ``U f(S) Vh`` does, the true gradient cannot be known. The one given is finite, but wrong.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Real or complex. An item that holds NaN or inf gives NaN alone.
    full_matrices : bool, default False
        Complete U and Vh to square matrices.

    Returns
    -------
    U : array, shape (..., m, k)
        The left singular vectors as columns, for k = min(m, n).
    S : array, shape (..., k)
        The singular values, in descending order.
    Vh : array, shape (..., k, n)
        The conjugated right singular vectors as rows.

    Raises
    ------
    ValueError
        If A has fewer than two axes.

    Examples
    --------
    >>> from torchsketch import svd
    >>> svd([[0.0, -2.0], [3.0, 0.0]]).U.round(6) + 0
    array([[ 0., -1.],
           [ 1.,  0.]])
    """
    return svd_of(A, full_matrices, flags_ties=False)


def svd_of(A: Any, full_matrices: bool, *, flags_ties: bool) -> SVDResult:
    """As `svd`. With `flags_ties`, a derivative that a tie leaves unknown is NaN."""
    settings = _FLAGGING_TIES if flags_ties else _WHOLE
    if not full_matrices:
        return SVDResult(*(at_once(A, Factoring.SVD, True) or _decomposed(SVD, A, settings)))
    (matrix,), dtype = matrices(A=A)
    backend, (U, S, Vh) = backend_of(matrix), SVD((matrix,), settings)
    if U.shape[-2] > U.shape[-1]:
        U = backend.side_by_side([U, _complement(U)])
    if Vh.shape[-1] > Vh.shape[-2]:
        Vh = backend.xp.concat([Vh, adjoint(_complement(adjoint(Vh)))], axis=-2)
    return SVDResult(*in_dtype((U, S, Vh), dtype))


@on_own_device
def svdvals(A: ArrayLike, /) -> ArrayOut:
    """The singular values of each matrix in a batch.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Real or complex. An item that holds NaN or inf gives NaN alone.

    Returns
    -------
    array, shape (..., min(m, n))
        Real, and in descending order.

    Raises
    ------
    ValueError
        If A has fewer than two axes.

    Examples
    --------
    >>> from torchsketch import svdvals
    >>> svdvals([[0.0, -2.0], [3.0, 0.0]])
    array([3., 2.])
    """
    if found := at_once(A, Factoring.SVD, False):
        return found[0]
    (matrix,), dtype = matrices(A=A)
    if backend_of(matrix).is_differentiated(matrix):
        return in_dtype(SVD((matrix,), _WHOLE)[1:2], dtype)[0]
    return in_dtype(SVD((matrix,), _VALUES_ONLY), dtype)[0]


@on_own_device
def eigh(A: ArrayLike, /) -> EighResult:
    """The eigenvalues and eigenvectors of each Hermitian matrix in a batch.

    The largest entry of each vector is real and positive. Derivatives are finite everywhere: two
    equal values add nothing for turning their vectors into each other.

    A positive definite matrix D C D with a diagonal D, such as a covariance in mixed units, has
    each eigenvalue to a relative error of n eps cond(C).

    .. warning:: Where values are equal and the loss uses both them and their vectors, as
       ``V f(w) V'`` does, the true gradient cannot be known. The one given is finite, but wrong.

    Parameters
    ----------
    A : array_like, shape (..., n, n)
        Only its lower triangle is read, and so only that has a gradient.

    Returns
    -------
    eigenvalues : array, shape (..., n)
        Real, and in ascending order.
    eigenvectors : array, shape (..., n, n)
        Orthonormal columns, in the same order.

    Raises
    ------
    ValueError
        If the matrices are not square.

    Examples
    --------
    >>> from torchsketch import eigh
    >>> eigh([[2.0, 0.0], [1.0, 2.0]]).eigenvalues.round(6)
    array([1., 3.])
    """
    return eigh_of(A, flags_ties=False)


def eigh_of(A: Any, *, flags_ties: bool) -> EighResult:
    """As `eigh`. With `flags_ties`, a derivative that a tie leaves unknown is NaN."""
    settings = _FLAGGING_TIES if flags_ties else _WHOLE
    matrix: Any = A if len(getattr(A, "shape", ())) >= 2 else matrices(A=A)[0][0]
    with backend_of(matrix).checking_shapes():
        if matrix.shape[-2] != matrix.shape[-1]:
            raise ValueError(
                f"eigh needs square matrices, but A has shape {tuple(matrix.shape)}; svd takes any"
            )
    return EighResult(*(at_once(A, Factoring.EIGH, True) or _decomposed(EIGH, A, settings)))


@on_own_device
def qr(A: ArrayLike, /) -> QRResult:
    """The factorization A = Q R of each matrix in a batch, by Householder reflections.

    Q is orthonormal at any rank, and the diagonal of R is real and not negative. In derivatives, a
    column of Q whose pivot is zero moves only as far as it must to stay orthonormal.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Real or complex. An item that holds NaN or inf gives NaN alone.

    Returns
    -------
    Q : array, shape (..., m, k)
        Orthonormal columns, for k = min(m, n).
    R : array, shape (..., k, n)
        Upper triangular.

    Raises
    ------
    ValueError
        If A has fewer than two axes.

    Examples
    --------
    >>> from torchsketch import qr
    >>> qr([[3.0, 5.0], [4.0, 0.0]]).R.round(6)
    array([[5., 3.],
           [0., 4.]])
    """
    return QRResult(*(at_once(A, Factoring.QR, True) or _decomposed(QR, A)))


@on_own_device
def matrix_rank(
    A: ArrayLike, /, *, rtol: PerItem | None = None, atol: PerItem | None = None
) -> ArrayOut:
    """How many singular values of each matrix `pinv` keeps.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Real or complex.
    rtol, atol : float or array_like, shape (...), optional
        The relative and absolute cutoffs for singular values, as in `pinv`.

    Returns
    -------
    array of int, shape (...)
        The ranks, with -1 for an item that holds NaN or inf.

    Raises
    ------
    ValueError
        If A has fewer than two axes, or a cutoff is negative.

    Examples
    --------
    >>> from torchsketch import matrix_rank
    >>> int(matrix_rank([[1.0, 2.0], [2.0, 4.0]]))
    1
    """
    matrix: Any = A
    return pinv(backend_of(A).constant(matrix), rtol=rtol, atol=atol, return_rank=True)[1]
