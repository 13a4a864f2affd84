"""Matrices that are kept as something cheaper than their entries."""

from __future__ import annotations

from typing import Any

from torchsketch._core import (
    ArrayLike,
    ArrayOut,
    adjoint,
    backend_of,
    common_batch,
    floating_arrays,
    matmul,
    on_own_device,
    require_matrix,
)
from torchsketch.backends import is_sparse, operand_of


def _require_inner(operator: Operator, other: Any, *, on_left: bool) -> None:
    ours, theirs = tuple(operator.shape), tuple(other.shape)
    left, right = (theirs, ours) if on_left else (ours, theirs)
    if not theirs or left[-1] != right[-min(len(right), 2)]:
        raise ValueError(f"cannot multiply shapes {left} and {right}: their inner sizes differ")


def _conjugate(x: Any) -> Any:
    return backend_of(x).xp.conj(x) if backend_of(x).is_complex(x) else x


@on_own_device
class Operator:
    """Has a `shape`, and `@` on both sides with the conventions of matmul."""

    # Makes NumPy and CuPy hand `array @ operator` over to us.
    __array_ufunc__ = None
    __array_priority__ = 1000

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch axes, and then the numbers of rows and columns."""
        raise NotImplementedError

    @property
    def mT(self) -> Operator:
        raise NotImplementedError

    def _times(self, B: Any) -> Any:
        """The product with a matrix that has the right number of rows."""
        raise NotImplementedError

    def _times_from_left(self, B: Any) -> Any:
        if is_sparse(B):
            flipped = B.T if hasattr(B, "tocsr") else B.t()
        else:
            flipped = backend_of(B).transpose(B)
        result = self.mT._times(flipped)
        return backend_of(result).transpose(result)

    def _as_operand(self, other: Any) -> Any:
        return other if hasattr(other, "shape") else floating_arrays(other=other)[1][0]

    def __matmul__(self, other: Any) -> Any:
        other = self._as_operand(other)
        _require_inner(self, other, on_left=False)
        return self._times(other[:, None])[..., 0] if len(other.shape) == 1 else self._times(other)

    def __rmatmul__(self, other: Any) -> Any:
        other = self._as_operand(other)
        _require_inner(self, other, on_left=True)
        if len(other.shape) == 1:
            return self._times_from_left(other[None, :])[..., 0, :]
        return self._times_from_left(other)

    def matvec(self, x: ArrayLike) -> ArrayOut:
        """The product ``X @ x``. With this and `rmatvec`, SciPy's ``aslinearoperator`` takes X.

        Parameters
        ----------
        x : array_like
            A vector or matrix with a row for each column of X.

        Returns
        -------
        array
            The product.
        """
        return self @ x

    def rmatvec(self, x: ArrayLike) -> ArrayOut:
        """The product of the conjugate transpose of X with x.

        Parameters
        ----------
        x : array_like
            A vector or matrix with as many rows as X.

        Returns
        -------
        array
            The product.
        """
        given = self._as_operand(x)
        return _conjugate(self.mT @ _conjugate(given))

    rmatmat = rmatvec


@on_own_device
class LowRank(Operator):
    """The product of two matrices, kept as its factors.

    It has ``@`` on both sides, and a product with a vector costs O((m + n) k).

    Parameters
    ----------
    left : array_like, shape (..., m, k)
        The first factor.
    right : array_like, shape (..., k, n)
        The second factor.
    dtype : dtype, optional
        That of results; by default that of the factors.

    Attributes
    ----------
    left, right : array
        The factors, in the precision to compute in.
    dtype : dtype
        That of results.

    Raises
    ------
    ValueError
        If the shapes of the factors do not fit or broadcast.

    Examples
    --------
    >>> from torchsketch import LowRank
    >>> X = LowRank([[1.0], [2.0]], [[1.0, 0.0, 1.0]])
    >>> X.shape, X @ [1.0, 1.0, 1.0]
    ((2, 3), array([2., 4.]))
    """

    def __init__(self, left: ArrayLike, right: ArrayLike, /, *, dtype: Any = None) -> None:
        _, factors, own = floating_arrays(left=left, right=right)
        self.left: ArrayOut = factors[0]
        self.right: ArrayOut = factors[1]
        require_matrix("left", self.left)
        require_matrix("right", self.right)
        if self.left.shape[-1] != self.right.shape[-2]:
            raise ValueError(
                f"left has shape {tuple(self.left.shape)} and right {tuple(self.right.shape)}; "
                "left needs as many columns as right has rows"
            )
        self._batch = common_batch(left=self.left.shape[:-2], right=self.right.shape[:-2])
        self.dtype = own if dtype is None else dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self._batch, self.left.shape[-2], self.right.shape[-1])

    @property
    def device(self) -> Any:
        """The device of the factors."""
        return backend_of(self.left).device(self.left)

    @property
    def mT(self) -> LowRank:
        """The transpose, without conjugation."""
        transpose = backend_of(self.left).transpose
        return LowRank(transpose(self.right), transpose(self.left), dtype=self.dtype)

    def to_dense(self) -> ArrayOut:
        """Multiplies the factors out.

        Returns
        -------
        array, shape (..., m, n)
            The product.
        """
        return backend_of(self.left).cast(matmul(self.left, self.right), self.dtype)

    def _as_operand(self, other: Any) -> Any:
        return other if hasattr(other, "shape") else floating_arrays(X=self.left, other=other)[1][1]

    def _times(self, B: Any) -> Any:
        if isinstance(B, Operator):
            return LowRank(self.left, self.right @ B, dtype=self.dtype)
        if is_sparse(B):
            return matmul(self.left, adjoint(operand_of(B).adjoint_times(adjoint(self.right))))
        backend, (left, right, C), dtype = floating_arrays(X=self.left, Y=self.right, other=B)
        return backend.cast(
            matmul(left, matmul(right, C)), self.dtype if B.dtype == self.dtype else dtype
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, inner size {self.left.shape[-1]})"
