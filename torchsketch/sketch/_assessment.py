"""What a sketched inverse X is worth, judged by Gaussian probes G that its sketches have not seen.

G has variance 1 / PROBES, so that G'E has the Frobenius norm of E on average.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from torchsketch._core import (
    Array,
    Mask,
    adjoint,
    backend_of,
    matmul,
    namespace,
    noise_level,
    row_squares,
)
from torchsketch.sketch._measure import PROBES

# X counts as A^+ if A X and X A are within this of orthogonal projectors.
_NEAR = 0.1
# The bound on the error lies this many standard errors above its estimate. One direction gives the
# widest spread, and there it fails for fewer than one seed in a hundred.
_STANDARD_ERRORS = 7


class Evidence(NamedTuple):
    """All of these are constants."""

    #: How many singular values X inverts.
    rank: Array
    #: Estimates of A's leading singular values, and as many orthonormal rows that go with them.
    sigma: Array
    Vh: Array
    #: G'A, and G'AXA unless that is the part of G'A along the first `rank` of those rows.
    probed: Array
    reproduced: Array | None = None
    #: Whether X obeys the identities of its kind, as far as they do not follow from its formula.
    obeys: Any = True


def _frobenius(x: Array) -> Array:
    return namespace(x).linalg.vector_norm(x, axis=(-2, -1))


def is_orthogonal_projector(image: Array, G: Array) -> Mask:
    """Whether the M of `image` = G'M is nearly one, which holds exactly if M M' = M."""
    return _frobenius(matmul(image, adjoint(image) - G)) <= _NEAR


def is_inner_inverse(B: Array, inner: Array, inverse: Array) -> Mask:
    """Whether B inner B = B, also in its weakest direction. `inverse` is B^+, for a wide B."""
    projector = matmul(B, inverse)
    return _frobenius(matmul(B, inner, projector) - projector) <= _NEAR


class Assessment:
    """Everything is measured in units of A's size, so that no square overflows."""

    def __init__(self, evidence: Evidence, cutoff: Any) -> None:
        rank, sigma, Vh, probed, reproduced, _ = evidence
        backend = backend_of(probed)
        xp, self._cutoff, self._noise = backend.xp, cutoff, noise_level(Vh)
        peak = xp.sum(sigma[..., :1], axis=-1, keepdims=True)
        if 0 not in probed.shape:
            peak = xp.maximum(peak, xp.max(xp.abs(probed), axis=(-2, -1))[..., None])
        peak = peak + backend.cast(peak == 0, peak.dtype)
        probed, self._sigma = probed / peak[..., None], sigma / peak
        self._kept = xp.arange(sigma.shape[-1], device=backend.device(sigma)) < rank[..., None]
        kept = backend.cast(self._kept, sigma.dtype)
        self._outside = probed - matmul(matmul(probed, adjoint(Vh)) * kept[..., None, :], Vh)
        self._misses = row_squares(self._outside)
        # The part of A's norm that the sketch has seen is known far better than probes would say.
        size = xp.sum(self._sigma * self._sigma * kept, axis=-1) + xp.sum(self._misses, axis=-1)
        self._size = size + backend.cast(size == 0, size.dtype)
        if reproduced is not None:
            self._misses = row_squares(probed - reproduced / peak[..., None])
        #: An estimate of |A - AXA| / |A|.
        self.error: Array = xp.sqrt(xp.sum(self._misses, axis=-1) / self._size)

    def error_bound(self) -> Array:
        xp, misses = namespace(self.error), self._misses
        spread = xp.linalg.vector_norm(
            misses - xp.sum(misses, axis=-1, keepdims=True) / PROBES, axis=-1
        )
        return xp.sqrt(self.error**2 + _STANDARD_ERRORS * spread / self._size)

    def has_whole_rank(self) -> Mask:
        """Whether X inverts all values above the cutoff, seen or not, and no others."""
        xp, sigma = namespace(self.error), self._sigma
        largest = xp.sum(sigma[..., :1], axis=-1)
        cutoff = self._cutoff * largest
        level = xp.maximum(cutoff, self._noise * largest)
        is_right = xp.where(self._kept, sigma > cutoff[..., None], sigma <= level[..., None])
        # This lies between the spectral and the Frobenius norm of what X leaves out, squared.
        left_out = _frobenius(matmul(self._outside, adjoint(self._outside)))
        return xp.all(is_right, axis=-1) & (left_out <= level * level)
