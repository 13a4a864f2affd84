"""Weights on the rows of a matrix. None stands for weights of 1."""

from __future__ import annotations

from typing import Any, NamedTuple

from torchsketch._core._cutoff import Filter
from torchsketch._core._matrices import matmul, namespace, squared_magnitude, unit_scale
from torchsketch._core._types import Array


def times_weights(x: Array, weights: Array | None) -> Array:
    return x if weights is None else x * weights[..., None]


def weigh_rows(x: Array, factors: Array | None) -> Array:
    """As `times_weights`, but a zero factor gives zeros, whatever the row held."""
    if factors is None:
        return x
    xp, factors = namespace(x), factors[..., None]
    return xp.where(factors == 0, xp.zeros_like(x), x) * factors


def roots_of(weights: Array | None) -> Array | None:
    """sqrt(weights), with a zero derivative at zero."""
    if weights is None:
        return None
    xp = namespace(weights)
    roots = xp.sqrt(xp.where(weights == 0, xp.ones_like(weights), weights))
    return xp.where(weights == 0, xp.zeros_like(weights), roots)


def mask_ignored_rows(A: Array, B: Array, weights: Array | None) -> tuple[Array, Array]:
    """Zeroes the rows that have weight zero and are not finite."""
    if weights is None:
        return A, B
    xp = namespace(A)
    finite = xp.all(xp.isfinite(A), axis=-1) & xp.all(xp.isfinite(B), axis=-1)
    ignored = ((weights == 0) & ~finite)[..., None]
    return xp.where(ignored, xp.zeros_like(A), A), xp.where(ignored, xp.zeros_like(B), B)


def residuals_of(A: Array, B: Array, X: Array, weights: Array | None) -> Array:
    """Return the weighted squared norms of the columns of B - A X."""
    A, B = mask_ignored_rows(A, B, weights)
    return namespace(A).sum(times_weights(squared_magnitude(B - matmul(A, X)), weights), axis=-2)


class Unweighted(NamedTuple):
    """The system without weights that has the same solution as a weighted one."""

    A: Array
    B: Array
    options: Filter
    #: The factor (..., 1) on the roots of the weights that keeps the rows in range.
    scale: Array


def unweighted(A: Array, B: Array, weights: Array, options: Filter) -> Unweighted:
    roots: Any = roots_of(weights)
    scale = unit_scale(roots, -1) / 2
    roots = roots * scale
    return Unweighted(
        weigh_rows(A, roots), weigh_rows(B, roots), options.scaled(scale[..., 0]), scale
    )
