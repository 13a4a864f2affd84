"""Measuring a matrix: drawing sketches, and taking its products with them."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple, TypeAlias

from torchsketch._core import (
    Array,
    Stream,
    adjoint,
    adjoint_times,
    backend_of,
    checked_rank,
    matmul,
    on_device_of,
    pivot_rows,
    replaced,
    require_choice,
    require_matrix,
    require_shape,
    selection,
    stream_for,
    whole_number,
)
from torchsketch.backends import operand_of
from torchsketch.linalg import (
    conditioned_basis,
    constant_qr,
    constant_svd,
    leading_vectors,
    orthonormal_basis,
)
from torchsketch.sketch._operators import KINDS, Sketch

_ROLES = {"Q": 1, "P": 2, "probes": 3}
PROBES = 16
# These many power iterations bring the slowly decaying spectra of photographs within 2% of the best
# error, in the spectral norm too. Gaps narrow along a spectrum, so wider sketches take more.
_LEAST_ITERATIONS, _COLUMNS_FOR_ANOTHER, _MOST_ITERATIONS = 7, 25, 20

PowerIterations: TypeAlias = int | Literal["auto"]


def checked_iterations(power_iterations: Any) -> PowerIterations:
    if isinstance(power_iterations, str):
        require_choice("power_iterations", power_iterations, ("auto",))
        return "auto"
    return whole_number("power_iterations", power_iterations)


def gaussian_probes(stream: Stream, dim: int, like: Array, part: int = 0) -> Array:
    """Gaussian columns that no sketch has seen, to judge a result by."""
    if not dim:
        return backend_of(like).full((0, PROBES), 0, like)
    return KINDS["gaussian"](
        dim, PROBES, replaced(stream, role=_ROLES["probes"], part=part)
    )._entries(like)


def drawn(kind: str, stream: Stream, name: str, dim: int, size: int, like: Array) -> Any:
    """The sketch P or Q, as a Sketch or an array."""
    size = min(size, dim)
    if not size:
        return backend_of(like).full((dim, 0), 0, like)
    S = KINDS[kind](dim, size, replaced(stream, role=_ROLES[name]))
    # A nearly square random matrix is badly conditioned. This one has the same span.
    return (
        constant_qr(S.to_dense(like))[0]
        if 2 * size > dim and kind in ("gaussian", "sparse_sign")
        else S
    )


class TwoSided(NamedTuple):
    """Dense sketches P and Q, with P'A, AQ and the core P'AQ."""

    P: Array
    Q: Array
    PA: Array
    AQ: Array
    core: Array

    def truncated(self, rank: int | None) -> TwoSided:
        """With the sketches narrowed to the core's `rank` leading singular directions."""
        if rank is None or rank >= min(self.core.shape[-2:]):
            return self
        basis = orthonormal_basis(self.core)
        square = adjoint_times(basis, self.core)
        U, sigma, _ = constant_svd(square)
        U = matmul(basis, leading_vectors(square, U, sigma, rank))
        V = orthonormal_basis(adjoint_times(self.core, U))
        PA, core = adjoint_times(U, self.PA), matmul(adjoint(U), self.core, V)
        return TwoSided(matmul(self.P, U), matmul(self.Q, V), PA, matmul(self.AQ, V), core)


class Measurer:
    """Holds a matrix and the options that all sketched methods share."""

    def __init__(
        self, A: Any, sketch: str, oversample: int, power_iterations: Any, seed: Any
    ) -> None:
        self.A = operand_of(A)
        require_matrix("A", self.A)
        require_choice("sketch", sketch, ("auto", *KINDS))
        self._kind, self._stream = sketch, stream_for(seed)
        self.oversample = whole_number("oversample", oversample)
        self._iterations = checked_iterations(power_iterations)

    def size_for(self, rank: int) -> int:
        return min(checked_rank(rank, self.A.shape) + self.oversample, *self.A.shape[-2:])

    def _dim(self, name: str) -> int:
        return self.A.shape[-1 if name == "Q" else -2]

    def sketch(self, name: str, given: Any, size: int) -> Any:
        """The caller's P or Q once checked, or a fresh one."""
        A, dim = self.A, self._dim(name)
        if given is not None:
            if not isinstance(given, Sketch):
                given = on_device_of(A.like, "A", name, given)
                require_matrix(name, given)
                if A.backend.is_complex(given) and not A.backend.is_complex(A.like):
                    raise TypeError(f"{name} is complex, but A is real; make A complex too")
                given = A.backend.cast(given, A.like.dtype)
            require_shape(name, given, dim, None, f"to sketch A of shape {A.shape}")
            return given.to_dense(A.like) if isinstance(given, Sketch) and given._flipped else given
        kind = self._kind
        if kind == "auto":
            # Narrow sparse sketches lose rank by chance, and dense products are fast on a GPU.
            wide_enough = size >= 32 and dim >= 8 * size and self.oversample >= 5
            on_cpu = A.dense is not None and A.backend.place(A.like) == "cpu"
            kind = "sparse_sign" if wide_enough and on_cpu else "gaussian"
        return drawn(kind, self._stream, name, dim, size, A.like)

    def probes(self, side: str = "P") -> Array:
        """Those for the side of the sketch with this name."""
        return gaussian_probes(self._stream, self._dim(side), self.A.like, part=int(side == "Q"))

    def dense(self, S: Any) -> Array:
        return S.to_dense(self.A.like) if isinstance(S, Sketch) else S

    def rows(self, P: Any) -> Array:
        """P'A."""
        return P._of_rows(self.A) if isinstance(P, Sketch) else adjoint(self.A.adjoint_times(P))

    def columns(self, Q: Any) -> Array:
        """AQ."""
        return Q._of_columns(self.A) if isinstance(Q, Sketch) else self.A.times(Q)

    def sharpened(self, name: str, S: Any) -> Any:
        """P or Q after the power iterations, which turn it towards the leading singular vectors."""
        count = self._iterations
        if count == "auto":
            count = min(_LEAST_ITERATIONS + S.shape[-1] // _COLUMNS_FOR_ANOTHER, _MOST_ITERATIONS)
            count *= S.shape[-1] < self._dim(name)
        for left in reversed(range(count)):
            if name == "Q":
                S = self.A.adjoint_times(conditioned_basis(self.columns(S)))
            else:
                S = self.columns(conditioned_basis(adjoint(self.rows(S))))
            S = conditioned_basis(S) if left else orthonormal_basis(S)
        return S

    def range_basis(self, Q: Any, size: int) -> Array:
        return orthonormal_basis(self.columns(self.sharpened("Q", self.sketch("Q", Q, size))))

    def both_sides(self, P: Any, Q: Any) -> TwoSided:
        PA, AQ, P, Q = self.rows(P), self.columns(Q), self.dense(P), self.dense(Q)
        return TwoSided(P, Q, PA, AQ, matmul(PA, Q))

    def two_sided(self, P: Any, Q: Any, p: int, q: int) -> TwoSided:
        P, Q = self.sketch("P", P, p), self.sketch("Q", Q, q)
        return self.both_sides(self.sharpened("P", P), self.sharpened("Q", Q))

    def pivot_columns(self, size: int, count: int) -> Array:
        """The indices of `count` columns of A, chosen by pivoting on a sketch."""
        sketched = self.rows(self.sharpened("P", self.sketch("P", None, size)))
        return pivot_rows(adjoint(sketched), count)

    def columns_at(self, indices: Array) -> Array:
        return self.columns(selection(indices, self.A.shape[-1], self.A.like))

    def rows_at(self, indices: Array) -> Array:
        return self.rows(selection(indices, self.A.shape[-2], self.A.like))

    def skeleton(self, size: int, count: int) -> TwoSided:
        """`count` pivoted columns of A, and as many rows that are pivots of those."""
        like, (m, n) = self.A.like, self.A.shape[-2:]
        Q = selection(self.pivot_columns(size, count), n, like)
        AQ = self.columns(Q)
        P = selection(pivot_rows(AQ, count), m, like)
        return TwoSided(P, Q, self.rows(P), AQ, adjoint_times(P, AQ))


class RowSpace:
    """B = T V' with orthonormal V, so that all further work is on the small T."""

    def __init__(self, B: Array) -> None:
        if backend_of(B).is_differentiated(B):
            self.V = orthonormal_basis(adjoint(B))
            self.T = matmul(B, self.V)
        else:
            self.V, R = constant_qr(adjoint(B))
            self.T = adjoint(R)
        self.U, self.sigma, self.Vh = constant_svd(self.T)

    def leading(self, count: int, *, each: bool = False) -> Array:
        """The leading left singular vectors of B."""
        return leading_vectors(self.T, self.U, self.sigma, count, each=each)

    def right_vectors(self) -> Array:
        """The constant Vh of B."""
        return matmul(self.Vh, adjoint(backend_of(self.V).constant(self.V)))
