"""Sketches of a matrix that is seen only once, in parts (Theorem 6)."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchsketch._core import (
    Array,
    ArrayLike,
    PerItem,
    adjoint,
    backend_of,
    checked_rank,
    matmul,
    on_device_of,
    on_own_device,
    stream_for,
    whole_number,
)
from torchsketch.backends import operand_of
from torchsketch.formulas import LowRank
from torchsketch.sketch._assessment import Evidence
from torchsketch.sketch._decompositions import nystrom_of, nystrom_rows
from torchsketch.sketch._inverse import (
    FIRST_TWO,
    Recovered,
    SketchedInverse,
    as_inverse,
    cutoff_for,
    nystrom_factors,
)
from torchsketch.sketch._measure import PROBES, RowSpace, TwoSided, drawn, gaussian_probes
from torchsketch.sketch._operators import Sketch


@on_own_device
class StreamingSketch:
    """Sketches P'A and AQ of a matrix A that starts as zero and is added to, in any order.

    With k = rank + oversample, it holds about (4 m + 5 n) k numbers, and never A. It computes in
    the library, device and precision of what is added, and carries no derivatives. A pickle holds
    only the sums and the seed.

    Parameters
    ----------
    shape : pair of int
        That of A, (m, n).
    rank : int
        That of the results.
    oversample : int, default 10
        How many columns Q has beyond `rank`. P has twice as many as Q.
    seed : int, optional
        Sketches can be merged if they have one seed. None draws a fresh one.

    Attributes
    ----------
    shape, rank, oversample, seed
        As given. The seed is the one that was drawn, if none was given.

    Raises
    ------
    ValueError
        If `shape` is not that of one matrix, or `rank` exceeds its shorter side.

    Examples
    --------
    >>> from torchsketch.sketch import StreamingSketch
    >>> stream = StreamingSketch((3, 2), 1, seed=0)
    >>> stream = stream.add_rows(2, [[3.0, 6.0]]).add_rows(0, [[1.0, 2.0], [2.0, 4.0]])
    >>> stream.approximation().to_dense().round(6)
    array([[1., 2.],
           [2., 4.],
           [3., 6.]])
    """

    def __init__(
        self, shape: tuple[int, int], rank: int, *, oversample: int = 10, seed: int | None = None
    ) -> None:
        if not hasattr(shape, "__len__") or len(shape) != 2:
            raise ValueError(f"shape must be that of one matrix, (m, n), but is {shape!r}")
        self.shape = whole_number("shape[0]", shape[0], 1), whole_number("shape[1]", shape[1], 1)
        self.rank = checked_rank(whole_number("rank", rank, 1), self.shape)
        self.oversample = whole_number("oversample", oversample)
        low, high, *_ = stream_for(seed)
        self.seed = low + (high << 32)
        #: AQ; and P'A over G'A for the probes G, in double precision, as it has many terms.
        self._of_columns: Any = None
        self._of_rows: Any = None
        #: P beside G, and Q.
        self._drawn: tuple[Array, Array] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_drawn": None}

    def __repr__(self) -> str:
        options = f"oversample={self.oversample}, seed={self.seed}"
        return f"StreamingSketch({self.shape}, {self.rank}, {options})"

    def _sketches(self, like: Array) -> tuple[Array, Array]:
        if self._drawn is None or self._drawn[1].dtype != like.dtype:
            (m, n), size, stream = self.shape, self.rank + self.oversample, stream_for(self.seed)
            P, Q = (
                S.to_dense(like) if isinstance(S, Sketch) else S
                for S in (
                    drawn("gaussian", stream, "P", m, 2 * size, like),
                    drawn("gaussian", stream, "Q", n, size, like),
                )
            )
            self._drawn = backend_of(like).side_by_side([P, gaussian_probes(stream, m, like)]), Q
        return self._drawn

    def _like(self, name: str, x: Array) -> Array:
        """An empty array of the dtype that holds both `x` and what has been added so far."""
        backend, dtype = backend_of(x), x.dtype
        if self._of_columns is not None:
            on_device_of(self._of_columns, "what has been added", name, x)
            dtype = backend.xp.result_type(dtype, self._of_columns.dtype)
        return backend.empty((0,), x, dtype)

    def _accumulate(self, start: int, of_columns: Array, of_rows: Array) -> StreamingSketch:
        backend, stop = backend_of(of_columns), start + of_columns.shape[0]
        of_rows = backend.cast(of_rows, backend.widened(of_rows.dtype, of_rows))
        if self._of_columns is None:
            self._of_columns = backend.full((self.shape[0], of_columns.shape[1]), 0, of_columns)
            self._of_rows = backend.xp.zeros_like(of_rows)
        sums = backend.cast(
            self._of_columns, backend.xp.result_type(self._of_columns.dtype, of_columns.dtype)
        )
        self._of_columns = backend.with_rows(sums, start, sums[start:stop, :] + of_columns)
        self._of_rows = self._of_rows + of_rows
        return self

    def _add(self, name: str, start: int, given: Any, has_all_rows: bool) -> StreamingSketch:
        if self._of_columns is not None and isinstance(given, (list, tuple)):
            given = on_device_of(self._of_columns, "what has been added", name, given)
        part, (m, n) = operand_of(given).constant(), self.shape
        shape, backend = part.shape, part.backend
        if (
            len(shape) != 2
            or shape[1] != n
            or (shape[0] != m if has_all_rows else start + shape[0] > m)
        ):
            expected = (
                str(self.shape)
                if has_all_rows
                else f"(at most {max(m - start, 0)}, {n}) from row {start} on"
            )
            raise ValueError(f"{name} has shape {shape}, but must be {expected}, as A is {m}x{n}")
        like = self._like(name, part.like)
        if like.dtype != part.like.dtype:
            part = operand_of(given).promoted(like.dtype).constant()
        P, Q = self._sketches(like)
        with backend.quietly():
            products = part.times(Q), adjoint(part.adjoint_times(P[start : start + shape[0], :]))
        if not all(bool(backend.xp.all(backend.xp.isfinite(x))) for x in products):
            raise ValueError(
                f"{name} holds NaN or inf, or its products overflow; nothing of it was added"
            )
        return self._accumulate(start, *products)

    def add_rows(self, start: int, block: ArrayLike) -> StreamingSketch:
        """Adds a block to some rows of A.

        Parameters
        ----------
        start : int
            The first of those rows.
        block : array_like, shape (rows, n)
            Dense or sparse.

        Returns
        -------
        StreamingSketch
            This sketch.

        Raises
        ------
        ValueError
            If the block does not fit or is not finite. Nothing of it is then added.
        """
        return self._add("block", whole_number("start", start), block, False)

    def add(self, update: ArrayLike) -> StreamingSketch:
        """Adds a matrix to all of A.

        Parameters
        ----------
        update : array_like, shape (m, n)
            Dense, sparse or `LowRank`.

        Returns
        -------
        StreamingSketch
            This sketch.

        Raises
        ------
        ValueError
            If the update does not fit or is not finite. Nothing of it is then added.
        """
        return self._add("update", 0, update, True)

    def merge(self, other: StreamingSketch) -> StreamingSketch:
        """Adds all that was added to another sketch.

        Parameters
        ----------
        other : StreamingSketch
            It stays as it is.

        Returns
        -------
        StreamingSketch
            This sketch.

        Raises
        ------
        ValueError
            If the two differ in shape, rank, oversampling or seed.
        """
        if not isinstance(other, StreamingSketch):
            raise TypeError(f"other must be a StreamingSketch, but is {type(other).__name__}")
        for name in ("shape", "rank", "oversample", "seed"):
            if getattr(self, name) != getattr(other, name):
                raise ValueError(
                    f"only sketches with one {name} can be merged, but these have "
                    f"{getattr(self, name)} and {getattr(other, name)}; make both alike"
                )
        if other._of_columns is None:
            return self
        self._like("other", other._of_columns)
        return self._accumulate(0, other._of_columns, other._of_rows)

    def _seen(self) -> tuple[TwoSided, Array]:
        """And G'A."""
        if self._of_columns is None:
            return (
                StreamingSketch(self.shape, self.rank, seed=0)
                .add_rows(0, np.zeros((1, self.shape[1])))
                ._seen()
            )
        AQ = self._of_columns
        (P, Q), rows = self._sketches(AQ), backend_of(AQ).cast(self._of_rows, AQ.dtype)
        P, PA = P[:, :-PROBES], rows[:-PROBES, :]
        return TwoSided(P, Q, PA, AQ, matmul(PA, Q)), rows[-PROBES:, :]

    def approximation(self) -> LowRank:
        """What `nystrom` gives for the sum so far, with Gaussian sketches of this seed.

        Its relative error exceeds 1 if the singular values hardly decay; see `nystrom`.

        Returns
        -------
        LowRank
            Of shape (m, n).
        """
        seen, _ = self._seen()
        return nystrom_of(seen, self.rank, seen.AQ.dtype)

    def pinv(self, *, rtol: PerItem | None = None) -> SketchedInverse:
        """The {1,2}-inverse ``Q (P'AQ)^+ P'`` of the sum so far.

        Parameters
        ----------
        rtol : float, optional
            The relative cutoff, as in `sketched_pinv`.

        Returns
        -------
        SketchedInverse
            Of shape (n, m).
        """
        whole, probed = self._seen()
        cutoff, seen = (
            cutoff_for(rtol, min(self.rank + self.oversample, *self.shape), probed),
            whole.truncated(self.rank),
        )
        with backend_of(probed).quietly():
            left, right, rank = nystrom_factors(seen, cutoff)
            rows = RowSpace(nystrom_rows(whole)[1])
            evidence = Evidence(
                rank, rows.sigma, rows.right_vectors(), probed, matmul(probed, left, seen.PA)
            )
            return as_inverse(
                Recovered(left, right, FIRST_TWO, lambda: evidence), cutoff, probed.dtype
            )
