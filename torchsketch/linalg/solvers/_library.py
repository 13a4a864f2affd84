"""What the decompositions by the library's LAPACK share: the kernels' signs and failures."""

from __future__ import annotations

from collections.abc import Callable

from torchsketch._core import Array, Arrays, divided, namespace, nan_where_not_finite, unit_scale


def phase_of(x: Array) -> Array:
    """Return x / |x|, or 1 for zero."""
    xp = namespace(x)
    x = xp.where(x == 0, xp.ones_like(x), x)
    return x / xp.abs(x)


def leading_places(V: Array) -> Array:
    """Return the row (..., 1, k) of the first largest entry of each column."""
    xp = namespace(V)
    return xp.argmax(xp.abs(V), axis=-2, keepdims=True)


def with_fixed_phases(V: Array, *others: Array) -> list[Array]:
    """Return V with the first largest entry of each column positive, and others turned alike."""
    xp = namespace(V)
    turn = xp.conj(phase_of(xp.take_along_axis(V, leading_places(V), axis=-2)))
    return [x * turn for x in (V, *others)]


def at_unit_scale(
    decompose: Callable[[Array], Arrays], A: Array, place: int, scale: Array | None = None
) -> Arrays:
    """Return the results of `decompose`, which sees only finite matrices that LAPACK can take.

    The result at `place`, if there is one, scales with A. `scale` replaces that of `unit_scale`,
    and may differ between columns.
    """
    xp, scale = namespace(A), unit_scale(A) if scale is None else scale
    failed = xp.sum(nan_where_not_finite(scale), axis=(-2, -1), keepdims=True)
    results = decompose(xp.where(failed == 0, A * scale, xp.zeros_like(A)))
    results = [x + (failed if x.ndim == A.ndim else failed[..., 0]) for x in results]
    if place < len(results):
        is_matrix = results[place].ndim == A.ndim
        results[place] = divided(results[place], scale if is_matrix else scale[..., 0])
    return results
