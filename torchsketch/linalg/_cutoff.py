"""Which singular values are kept, and what each becomes."""

from __future__ import annotations

from typing import NamedTuple

from torchsketch.backends import Array, backend_of, namespace

#: The default cutoff stops growing with the rows at this many eps.
NOISE_EPS = 128


def default_rtol(A: Array) -> float:
    """eps * min(M, max(N, 128)), for the long side M and the short side N."""
    short, long = sorted(A.shape[-2:])
    return backend_of(A).eps(A.dtype) * min(int(long), max(int(short), NOISE_EPS))


class Filter(NamedTuple):
    """The options that shape an inverse: each None, or an array of the batch shape.

    A singular value s becomes s / (s^2 + ridge) if s > max(atol, rtol * s_max), and else 0.
    """

    ridge: Array = None
    rtol: Array = None
    atol: Array = None

    @property
    def has_cutoff(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def scaled(self, scale: Array) -> Filter:
        """The filter that does to scale * A what this one does to A."""
        return Filter(
            None if self.ridge is None else self.ridge * scale * scale,
            self.rtol,
            None if self.atol is None else self.atol * scale,
        )

    def completed(self, A: Array) -> Filter:
        """With every option present. A positive ridge or atol turns the default rtol off."""
        backend = backend_of(A)
        zero = backend.full(A.shape[:-2], 0.0, A, backend.real_dtype(A.dtype))
        ridge, rtol, atol = (zero if x is None else x for x in self)
        if self.rtol is None:
            rtol = backend.xp.where((ridge > 0) | (atol > 0), zero, zero + default_rtol(A))
        return Filter(ridge, rtol, atol)

    # The methods below need a completed filter.

    def is_valid(self) -> Array:
        finite = namespace(self.ridge).isfinite(self.ridge)
        return finite & (self.ridge >= 0) & (self.rtol >= 0) & (self.atol >= 0)

    def is_smooth(self) -> Array:
        """Where there is a ridge and no cutoff, so that no rank is decided."""
        return (self.ridge > 0) & (self.rtol == 0) & (self.atol == 0)

    def level(self, largest: Array) -> Array:
        return namespace(largest).maximum(self.atol, self.rtol * largest)

    def keeps(self, sigma: Array) -> Array:
        """The mask of kept values among singular values in descending order."""
        return (sigma > self.level(sigma[..., 0])[..., None]) | self.is_smooth()[..., None]

    def gram_gains(self, sigma: Array) -> Array:
        """1 / (s^2 + ridge) where s is kept, and else 0."""
        xp, kept = namespace(sigma), self.keeps(sigma)
        squares = xp.where(kept, sigma * sigma + self.ridge[..., None], xp.ones_like(sigma))
        return xp.where(kept, 1 / squares, xp.zeros_like(sigma))

    def gains(self, sigma: Array) -> Array:
        """s / (s^2 + ridge) where s is kept, and else 0, without squaring s."""
        xp, kept = namespace(sigma), self.keeps(sigma) & (sigma > 0)
        sigma = xp.where(kept, sigma, xp.ones_like(sigma))
        return xp.where(kept, 1 / (sigma + self.ridge[..., None] / sigma), xp.zeros_like(sigma))


NO_FILTER = Filter()
