"""A matrix argument that may be dense, sparse, or anything with a shape and `@` on both sides."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from torchsketch._core import (
    Array,
    adjoint,
    adjoint_times,
    backend_of,
    find_backend,
    floating_arrays,
    matmul,
)


class Operand:
    """A matrix known by its products. They take and give dense arrays of the kind of `like`."""

    #: The matrix itself, if it is a dense array.
    dense: Any = None
    #: Whether `promoted` works.
    is_promotable = False

    def __init__(self, matrix: Any, example: Array) -> None:
        self.matrix, shape = matrix, tuple(int(size) for size in matrix.shape)
        self.shape: tuple[Any, ...] = shape
        #: `dtype` is that of results; `like` has the dtype to compute in.
        self.backend, (self.like,), self.dtype = floating_arrays(A=example)
        #: An array of the dtype in which the matrix was given.
        self.example = example

    def times(self, Y: Array) -> Array:
        return self.backend.cast(self.matrix @ Y, Y.dtype)

    def adjoint_times(self, Y: Array) -> Array:
        return adjoint(self.backend.cast(adjoint(Y) @ self.matrix, Y.dtype))

    def compressed_rows(self, *, transposed: bool = False) -> tuple[Array, Array, Array] | None:
        """The row starts, column indices and values of a sparse matrix that needs no gradient."""
        return None

    def promoted(self, dtype: Any) -> Operand:
        raise TypeError(
            f"A has dtype {self.dtype}, but the other arguments need {dtype}; convert A"
        )

    def constant(self) -> Operand:
        """Return the same matrix, whose products have no derivatives in it."""
        return _Constant(self)

    def entries(self) -> tuple[Array, Array, Array]:
        """Return the rows, columns and values of a sparse matrix, with no position twice."""
        raise TypeError(
            f"a {type(self.matrix).__name__} has no entries; pass a dense or sparse matrix"
        )


class _Constant(Operand):
    def __init__(self, A: Operand) -> None:
        super().__init__(A, A.backend.constant(A.like))

    def times(self, Y: Array) -> Array:
        return self.backend.constant(self.matrix.times(Y))

    def adjoint_times(self, Y: Array) -> Array:
        return self.backend.constant(self.matrix.adjoint_times(Y))


class _Dense(Operand):
    is_promotable = True

    def __init__(self, A: Any) -> None:
        self.backend, (self.like,), self.dtype = floating_arrays(A=A)
        self.matrix = self.dense = self.like
        self.shape = tuple(self.like.shape)

    def times(self, Y: Array) -> Array:
        return matmul(self.dense, Y)

    def adjoint_times(self, Y: Array) -> Array:
        return adjoint(adjoint_times(Y, self.dense))

    def promoted(self, dtype: Any) -> Operand:
        return _Dense(self.backend.cast(self.dense, dtype))


class _ScipySparse(Operand):
    """SciPy's sparse matrices, and CuPy's, which follow them."""

    is_promotable = True

    def __init__(self, A: Any) -> None:
        A = A.tocsr()
        super().__init__(A, A.data[:0])
        self.matrix = A if A.dtype == self.like.dtype else A.astype(self.like.dtype)

    def adjoint_times(self, Y: Array) -> Array:
        if self.backend.is_complex(Y):
            return self.backend.xp.conj(self.matrix.T @ self.backend.xp.conj(Y))
        return self.matrix.T @ Y

    def promoted(self, dtype: Any) -> Operand:
        return _ScipySparse(self.matrix.astype(dtype))

    def constant(self) -> Operand:
        return self

    def compressed_rows(self, *, transposed: bool = False) -> tuple[Array, Array, Array] | None:
        A = self.matrix.T.tocsr() if transposed else self.matrix
        return A.indptr, A.indices, A.data

    def entries(self) -> tuple[Array, Array, Array]:
        A = self.matrix.copy().tocoo()
        A.sum_duplicates()
        return A.row, A.col, A.data


class _TorchSparse(Operand):
    is_promotable = True

    def __init__(self, A: Any) -> None:
        if A.ndim != 2 or A.dense_dim():
            raise ValueError(
                f"a sparse A must be one matrix, but has shape {tuple(A.shape)}; loop over it"
            )
        torch = sys.modules["torch"]
        if A.requires_grad or A.layout not in (torch.sparse_csr, torch.sparse_csc):
            A = A.to_sparse_coo().coalesce()
        super().__init__(A, A.values()[:0].detach())
        self.matrix = A.to(self.like.dtype)

    @cached_property
    def _coordinates(self) -> Any:
        """This may sort the entries, which a sketch of a compressed matrix does without."""
        A = self.matrix
        return A if A.is_sparse else A.to_sparse_coo().coalesce()

    def _product(self, A: Any, Y: Any) -> Any:
        torch = sys.modules["torch"]
        with torch.autocast(Y.device.type, enabled=False):
            return torch.sparse.mm(A.to(Y.dtype), Y)

    def times(self, Y: Array) -> Array:
        return self._product(self._coordinates, Y)

    def adjoint_times(self, Y: Any) -> Array:
        return self._product(self._transposed, Y.conj().resolve_conj()).conj()

    @cached_property
    def _transposed(self) -> Any:
        return self._coordinates.t().coalesce()

    def promoted(self, dtype: Any) -> Operand:
        return _TorchSparse(self.matrix.to(dtype))

    def constant(self) -> Operand:
        return _TorchSparse(self.matrix.detach())

    def compressed_rows(self, *, transposed: bool = False) -> tuple[Array, Array, Array] | None:
        if self.matrix.requires_grad:
            return None
        torch, A = sys.modules["torch"], self.matrix
        if transposed and A.layout == torch.sparse_csc:
            return A.ccol_indices(), A.row_indices(), A.values()
        if not transposed and A.layout == torch.sparse_csr:
            return A.crow_indices(), A.col_indices(), A.values()
        A = self._transposed if transposed else self._coordinates
        rows, columns = A.indices()
        starts = torch.searchsorted(rows, torch.arange(A.shape[0] + 1, device=A.device))
        return starts, columns, A.values()

    def entries(self) -> tuple[Array, Array, Array]:
        A = self._coordinates
        return A.indices()[0], A.indices()[1], A.values()


def is_sparse(A: Any) -> bool:
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(A, torch.Tensor):
        return bool(A.layout != torch.strided)
    return hasattr(A, "tocsr")


def _example_for(A: Any) -> Array:
    """An array of the kind that a matrix-free operator gives, found by applying it to zeros."""
    torch, cupy, shape = sys.modules.get("torch"), sys.modules.get("cupy"), (A.shape[-1], 1)
    dtype, device = getattr(A, "dtype", None), getattr(A, "device", None)
    trials: list[Callable[[], Any]] = [lambda: np.zeros(shape, dtype)]
    if torch is not None:
        dtypes = [dtype] if dtype is not None else [torch.get_default_dtype(), torch.float64]
        trials += [partial(torch.zeros, shape, dtype=t, device=device) for t in dtypes]
    if cupy is not None:
        trials.append(lambda: cupy.zeros(shape, dtype))
    errors = []
    for trial in trials:
        try:
            given = trial()
            if find_backend(result := A @ given) is backend_of(given):
                return result
        except Exception as error:  # Another library's arrays may fail in any way.
            errors.append(error)
    raise TypeError(
        f"A is a {type(A).__name__}, but A @ x failed for zeros of every library; "
        "give it a dtype, a device if it uses torch, and products with matrices on both sides"
    ) from (errors[0] if errors else None)


def is_dense(A: Any) -> bool:
    """Whether A is an array or can be read as one, and so is neither sparse nor matrix-free."""
    if is_sparse(A):
        return False
    return hasattr(A, "__array__") or not hasattr(A, "shape") or find_backend(A) is not None


def operand_of(A: Any) -> Operand:
    if is_sparse(A):
        return _ScipySparse(A) if find_backend(A) is None else _TorchSparse(A)
    return _Dense(A) if is_dense(A) else Operand(A, _example_for(A))
