"""The backend of any array-API library, which the named libraries refine."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from torchsketch._core._types import Array, HostArray

#: The types of the arguments that are plain, although they are no arrays.
PLAIN_SCALARS = type(None), float, int


class Backend:
    """What torchsketch needs of a library beyond its array-API namespace `xp`."""

    def __init__(self, name: str, xp: Any) -> None:
        self.name = name
        self.xp = xp
        # An array's dtype equals the namespace's, but in some libraries does not hash like it.
        self.float32, self.float64, self.complex64, self.complex128 = (
            self._dtype(x) for x in ("float32", "float64", "complex64", "complex128")
        )
        #: For each accepted floating dtype, the one to compute in.
        self.working_dtypes = {
            t: t for t in (self.float32, self.float64, self.complex64, self.complex128)
        }
        self.real_dtypes = {self.complex64: self.float32, self.complex128: self.float64}

    # Dtypes

    def _dtype(self, name: str) -> Any:
        return self.xp.empty((0,), dtype=getattr(self.xp, name)).dtype

    def default_float(self) -> Any:
        return self.float64

    def widened(self, dtype: Any, like: Array) -> Any:
        """Return the double-precision form of a working dtype, if the device of `like` has one."""
        return self.complex128 if dtype in self.real_dtypes else self.float64

    def real_dtype(self, dtype: Any) -> Any:
        return self.real_dtypes.get(dtype, dtype)

    def is_complex(self, x: Array) -> bool:
        return x.dtype in self.real_dtypes

    def is_single(self, dtype: Any) -> bool:
        return bool(dtype == self.float32 or dtype == self.complex64)

    def eps(self, dtype: Any) -> float:
        return 2.0**-23 if self.is_single(dtype) else 2.0**-52

    def cast(self, x: Array, dtype: Any) -> Array:
        return x if x.dtype == dtype else self.xp.astype(x, dtype)

    # Placement

    def device(self, x: Any) -> Any:
        return x.device

    def place(self, x: Array) -> str:
        """Where kernels find the array: "cpu", "cuda", or anything else if they cannot."""
        return "unknown"

    def accept(self, name: str, x: Array) -> Array:
        """Return the library's plain dense array for the argument `name`, or an error."""
        return x

    def are_ready(self, arrays: Sequence[Any]) -> bool:
        """A quick test that these are plain arrays of one device, in one dtype to compute in."""
        return False

    def are_plain(self, arguments: Sequence[Any]) -> bool:
        """Return whether each is None, a Python number, or an array that a kernel can address.

        They are not plain while a tracer or a transform other than autograd follows them.
        """
        return False

    def from_host(self, values: Any, like: Array, dtype: Any = None) -> Array:
        return self.xp.asarray(values, dtype=dtype, device=self.device(like))

    def adopted(self, values: HostArray, like: Array) -> Array:
        """As `from_host`, for a new array that need not be copied."""
        return self.from_host(values, like)

    def to_host(self, x: Any) -> HostArray:
        return np.from_dlpack(x.to_device(self.xp.asarray(0).device))

    def is_readable(self, x: Array) -> bool:
        """Return whether values can be read here and now, without waiting for a device."""
        return True

    def is_concrete(self, x: Array) -> bool:
        """Return whether values can be read at all: not while a function is being traced."""
        return True

    def empty(self, shape: Sequence[int], like: Array, dtype: Any = None) -> Array:
        dtype = like.dtype if dtype is None else dtype
        return self.xp.empty(shape, dtype=dtype, device=self.device(like))

    def full(self, shape: Sequence[int], value: float, like: Array, dtype: Any = None) -> Array:
        dtype = like.dtype if dtype is None else dtype
        return self.xp.full(tuple(shape), value, dtype=dtype, device=self.device(like))

    def number(self, value: Any, like: Array, dtype: Any) -> Array:
        """Return an option's value as an array without axes."""
        return self.full((), float(value), like, dtype)

    # Memory, for kernels

    #: Whether the extension can read an array's address itself, which is quicker.
    has_buffer_protocol = False

    def for_kernels(self, x: Array) -> Array:
        """Return the array that a primitive works on in the place of `x`."""
        return x

    def addressable(self, arrays: Sequence[Any]) -> Sequence[Any]:
        """Return the arrays or Nones, copied where memory does not hold their values plainly."""
        return arrays

    def allocator(self, shape: Sequence[int], like: Array, dtype: Any) -> Callable[[], Array]:
        """Makes empty arrays beside `like`, with the least work for each."""
        return partial(self.empty, shape, self.empty((0,), like, dtype), dtype)

    def address(self, x: Any) -> int:
        raise TypeError(f"kernels cannot address {self.name} arrays")

    def strides(self, x: Any) -> tuple[int, ...]:
        """In entries."""
        size = x.itemsize
        return tuple([stride // size for stride in x.strides])

    def signature(self, arguments: Sequence[Any]) -> Hashable:
        """Return a key that differs where the shapes, strides, dtypes or devices of these do."""
        return tuple(
            [
                (x.shape, getattr(x, "strides", None), x.dtype, str(x.device))
                if hasattr(x, "shape")
                else x is None
                for x in arguments
            ]
        )

    def cuda_index(self, x: Any) -> int:
        raise TypeError(f"{self.name} arrays are not on CUDA devices")

    def cuda_stream(self, x: Any) -> int:
        """Return the handle of the library's current stream on the device of `x`."""
        raise TypeError(f"{self.name} arrays are not on CUDA devices")

    def is_capturing(self, x: Any) -> bool:
        """Return whether that stream is being captured in a CUDA graph."""
        return False

    #: Whether the library's `eigh` takes a whole batch of large matrices at once on CUDA.
    batches_eigh = False

    # Derivatives

    def apply(self, primitive: Any, call: Any) -> Sequence[Any]:
        """The outputs of a Primitive's Call, recorded for the library's autograd if it has one."""
        return primitive.forward(call)

    def run(self, step: Any, arguments: Sequence[Any]) -> Sequence[Any]:
        """Return the outputs of a Step on plain arguments, recorded like those of `apply`."""
        return step.run(arguments)

    def pull_back(self, primitive: Any, call: Any, cotangents: Any, needs: Any) -> Sequence[Any]:
        """Return the gradients of a Primitive's Call, by the rule that suits this backward pass."""
        return primitive.vjp(call, cotangents, needs)

    def constant(self, x: Array) -> Array:
        """`x` without its derivatives."""
        return x

    def asks_for_gradient(self, x: Any) -> bool:
        """Return whether an argument of a Step may get a gradient later."""
        return False

    def is_differentiated(self, x: Array) -> bool:
        return False

    # Linear algebra that the standard lacks, or that a library does better its own way

    def quietly(self) -> AbstractContextManager[Any]:
        """Silences warnings about overflow and NaN, which failed items cause on purpose."""
        return np.errstate(all="ignore")

    def checking_shapes(self) -> AbstractContextManager[Any]:
        """Silences a tracer that warns about each comparison of sizes."""
        return nullcontext()

    def smaller_size(self, first: int, second: int) -> int:
        """Their minimum, which stays a symbol if a tracer made them symbols."""
        return min(first, second)

    def transpose(self, A: Any) -> Array:
        return A.mT

    def broadcast_to(self, x: Array, shape: Sequence[int]) -> Array:
        return self.xp.broadcast_to(x, tuple(shape))

    def broadcast_axes(self, x: Array) -> Sequence[bool]:
        """For each axis, whether `x` is known to repeat one slice along it."""
        if self.place(x) == "unknown":
            return [False] * x.ndim
        return [stride == 0 for stride in self.strides(x)]

    def with_rows(self, A: Any, start: int, rows: Array) -> Array:
        """A with these rows from `start` on. It may overwrite A."""
        A[start : start + rows.shape[0], :] = rows
        return A

    def side_by_side(self, matrices: Sequence[Array]) -> Array:
        return self.xp.concat(list(matrices), axis=-1)

    def matmul(self, A: Array, B: Array) -> Array:
        """A @ B at the full precision of the dtype."""
        return A @ B

    def plain_norm(self, A: Array) -> float:
        """Return the Frobenius norm by the quickest way, which may overflow or underflow."""
        return float(self.xp.linalg.vector_norm(A))

    def factorized(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """The arrays that a function of the library's `linalg` gives, from where it can run."""
        return function(*arrays)

    def qr(self, A: Array) -> tuple[Array, Array]:
        Q, R = self.factorized(self.xp.linalg.qr, A)
        return Q, R

    def reflect(self, A: Array, B: Array) -> tuple[Array, Array]:
        """R and Q'B, where A = QR is tall and Q is as wide as A."""
        n = A.shape[-1]
        if B.shape[-1] > n or 0 in A.shape:
            Q, R = self.qr(A)
            return R, self.matmul(self.xp.conj(self.transpose(Q)), B)
        # This needs no Q, and a library's QR sums long columns more accurately than its product.
        both = self.triangle(self.side_by_side([A, B]))
        return both[..., :n, :n], both[..., :n, n:]

    def triangle(self, A: Array) -> Array:
        """Return the R of A = QR."""
        return self.qr(A)[1]

    def svd(self, A: Array) -> tuple[Array, Array, Array]:
        U, S, Vh = self.factorized(lambda x: self.xp.linalg.svd(x, full_matrices=False), A)
        return U, S, Vh

    def svdvals(self, A: Array) -> Array:
        return self.factorized(lambda x: [self.xp.linalg.svdvals(x)], A)[0]

    def lu(self, A: Array) -> Callable[[Array, bool], Array]:
        """Factors one square matrix. The function takes B and whether to solve with A' instead."""
        raise TypeError(f"{self.name} has no LU factorization")

    def solve_upper(self, R: Array, B: Array, *, adjoint: bool = False) -> Array:
        """R^-1 B or R'^-1 B, for upper triangular R with no zero on its diagonal."""
        xp, half = self.xp, R.shape[-1] // 2
        if half >= 24:  # The standard has only an LU, whose cost is cubic.
            first, last = slice(None, half), slice(half, None)
            corner = R[..., first, last]
            if adjoint:
                corner = self.transpose(xp.conj(corner) if self.is_complex(R) else corner)
            early, late = (first, last) if adjoint else (last, first)
            X = self.solve_upper(R[..., early, early], B[..., early, :], adjoint=adjoint)
            rest = B[..., late, :] - self.matmul(corner, X)
            Y = self.solve_upper(R[..., late, late], rest, adjoint=adjoint)
            return xp.concat([X, Y] if adjoint else [Y, X], axis=-2)
        if not adjoint:
            return xp.linalg.solve(R, B)
        # Reversed, R' is upper triangular again, so the LU factorization never pivots.
        reversed_adjoint = xp.flip(xp.conj(self.transpose(R)), axis=(-2, -1))
        return xp.flip(xp.linalg.solve(reversed_adjoint, xp.flip(B, axis=-2)), axis=-2)
