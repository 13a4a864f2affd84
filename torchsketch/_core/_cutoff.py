"""Which singular values are kept, and what each becomes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torchsketch._core._dispatch import backend_of
from torchsketch._core._matrices import namespace, unit_scale
from torchsketch._core._types import Array, Mask

#: Singular values below this many eps of the largest may be nothing but rounding errors.
NOISE_EPS = 128
#: The rank of an item that a route leaves to the next one. kernels/dense/job.h has the same.
DECLINED = -2


def rows_that_count(rows: int, columns: int) -> int:
    """Rounding errors do not grow with the rows of a tall matrix, so neither does its cutoff."""
    return min(rows, max(columns, NOISE_EPS))


def entry_eps(A: Array, single: bool) -> float:
    """Return the relative rounding error of A's entries. `single` says that they were widened."""
    backend = backend_of(A)
    return backend.eps(backend.float32 if single else A.dtype)


def default_rtol(A: Array, single: bool = False) -> float:
    """eps * min(M, max(N, 128)), for the long side M and the short side N."""
    min_dim, max_dim = sorted(A.shape[-2:])
    return entry_eps(A, single) * rows_that_count(int(max_dim), int(min_dim))


def noise_level(A: Array) -> float:
    """Return the relative size below which singular values of a computed matrix mean nothing."""
    return backend_of(A).eps(A.dtype) * max(NOISE_EPS, min(A.shape[-2:]))


def balance(T: Array, ridge: Array | None) -> Array:
    """Return the power of two per item that brings the larger of max |T| and sqrt(ridge) near 1."""
    xp, scale = namespace(T), unit_scale(T)
    if ridge is not None:
        root = xp.sqrt(xp.abs(backend_of(T).constant(ridge)))[..., None, None]
        scale = xp.where(root * scale > 1, unit_scale(root), scale)
    return scale[..., 0, 0]


class Filter(NamedTuple):
    """The options that shape an inverse: each None, or an array of the batch shape.

    A singular value s becomes s / (s^2 + ridge) if s > max(atol, rtol * s_max), and else 0.
    """

    ridge: Array | None = None
    rtol: Array | None = None
    atol: Array | None = None
    #: Whether the matrix was given in single precision, though it may since have been widened.
    single: bool = False

    # These are no properties, as torch 2.5 cannot compile those of a named tuple.
    def arrays(self) -> tuple[Array | None, Array | None, Array | None]:
        return self.ridge, self.rtol, self.atol

    def has_cutoff(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def map(self, function: Callable[[Array], Array]) -> Filter:
        """With the function applied to each option that is present."""
        ridge, rtol, atol = [x if x is None else function(x) for x in self.arrays()]
        return Filter(ridge, rtol, atol, self.single)

    def scaled(self, scale: Array) -> Filter:
        """Return the filter that does to scale * A what this one does to A."""
        return Filter(
            None if self.ridge is None else self.ridge * scale * scale,
            self.rtol,
            None if self.atol is None else self.atol * scale,
            self.single,
        )

    def completed(self, A: Array) -> Cutoff:
        """With every option present. A positive ridge or atol turns the default rtol off."""
        backend = backend_of(A)
        zero = backend.full(A.shape[:-2], 0.0, A, backend.real_dtype(A.dtype))
        ridge, rtol, atol = (zero if x is None else x for x in self.arrays())
        if self.rtol is None:
            usual = zero + default_rtol(A, self.single)
            rtol = backend.xp.where((ridge > 0) | (atol > 0), zero, usual)
        return Cutoff(ridge, rtol, atol)


class Cutoff(NamedTuple):
    """A Filter with every option present."""

    ridge: Array
    rtol: Array
    atol: Array

    def is_valid(self) -> Mask:
        finite = namespace(self.ridge).isfinite(self.ridge)
        return finite & (self.ridge >= 0) & (self.rtol >= 0) & (self.atol >= 0)

    def is_smooth(self) -> Mask:
        """Where there is a ridge and no cutoff, so that no rank is decided."""
        return (self.ridge > 0) & (self.rtol == 0) & (self.atol == 0)

    def level(self, largest: Array) -> Array:
        return namespace(largest).maximum(self.atol, self.rtol * largest)

    def keeps(self, sigma: Array) -> Mask:
        """Return the mask of kept values among singular values in descending order."""
        return (sigma > self.level(sigma[..., 0])[..., None]) | self.is_smooth()[..., None]

    def gram_gains(self, sigma: Array) -> Array:
        """1 / (s^2 + ridge) where s is kept, and else 0."""
        xp, kept = namespace(sigma), self.keeps(sigma)
        squares = xp.where(kept, sigma * sigma + self.ridge[..., None], xp.ones_like(sigma))
        return xp.where(kept, 1 / squares, xp.zeros_like(sigma))
