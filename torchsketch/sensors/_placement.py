"""Greedy sensor placement (Section 6.1 of the paper)."""

from __future__ import annotations

import math
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    adjoint,
    backend_of,
    checked_indices,
    common_batch,
    early_pivots,
    eliminate_orthogonally,
    expand,
    identity,
    matmul,
    matrices,
    namespace,
    noise_level,
    on_own_device,
    require_choice,
    row_squares,
    unit_scale,
    whole_number,
)
from torchsketch.linalg import pinv
from torchsketch.sensors._constraints import Sites, allowed_mask, per_location

Pivoting: TypeAlias = Literal["qr", "lu"]


class _Elimination:
    """What is left of a basis once the rows of some sensors are eliminated."""

    def __init__(self, B: Array, method: str) -> None:
        self.residual, self._method = B, method
        #: For "lu", the column of each pivot.
        self.columns: list[int] = []

    def sizes(self, rows: slice = slice(None)) -> Array:
        xp, residual = namespace(self.residual), self.residual[rows, :]
        return (
            xp.sqrt(row_squares(residual))
            if self._method == "qr"
            else xp.max(xp.abs(residual), axis=-1)
        )

    def eliminate(self, index: int) -> None:
        backend, residual = backend_of(self.residual), self.residual
        if self._method == "qr":
            self.residual = eliminate_orthogonally(
                residual, backend.from_host(index, residual, backend.xp.int64)
            )
            return
        row = residual[index : index + 1, :]
        self.columns.append(column := int(backend.xp.argmax(backend.xp.abs(row[0, :]))))
        self.residual = residual - residual[:, column : column + 1] * (row / row[0, column])


def _pivot(B: Array, count: int, method: str, sites: Sites, fixed: list[int]) -> list[int]:
    """Places the fixed sensors, then pivots until the sensors see every mode or number `count`.

    Returns the pivots' columns.
    """
    floor, modes, left = noise_level(B), B.shape[1], _Elimination(B, method)
    for index in fixed:
        if float(left.sizes(slice(index, index + 1))[0]) > floor:
            left.eliminate(index)
            modes -= 1
    sites.take(*fixed)
    goal = min(count, len(fixed) + modes)
    if method == "qr" and sites.are_independent:
        early = early_pivots(left.residual, goal - len(fixed), sites.penalty, floor)
        sites.take(*early)
        if early:  # They end only at the goal, or where no residual is left.
            return []
    while len(sites.chosen) < goal and (best := sites.best(left.sizes(), floor)) is not None:
        sites.take(best)
        left.eliminate(best)
    return left.columns


def _add_by_determinant(B: Array, count: int, sites: Sites) -> None:
    """Row b multiplies det(S'S) of the chosen rows S by 1 + b (S'S)^+ b', its leverage plus 1."""
    backend = backend_of(B)
    xp, S = (
        backend.xp,
        backend.xp.take(B, backend.from_host(sites.chosen, B, backend.xp.int64), axis=0),
    )
    inverse = pinv(S, rtol=noise_level(B))
    Z = matmul(B, inverse)
    leverage, M = row_squares(Z), identity(Z.shape[1], Z)
    # Costs are in the units of a row's norm, and this puts the root of a leverage in them too.
    unit = math.sqrt(float(xp.mean(row_squares(S)))) if sites.chosen else 1.0
    while len(sites.chosen) < count:
        best = sites.best(xp.sqrt(xp.abs(leverage)) * unit)
        if best is None:
            raise ValueError(
                f"count is {count}, but only {len(sites.chosen)} sensors fit in the allowed "
                "locations at this min_spacing; lower count or min_spacing"
            )
        sites.take(best)
        u = matmul(M, adjoint(Z[best : best + 1, :])) / math.sqrt(1 + abs(float(leverage[best])))
        leverage, M = leverage - row_squares(matmul(Z, u)), M - matmul(u, adjoint(u))


def _checked_fixed(fixed: Any, count: int, size: int) -> list[int]:
    indices = checked_indices("fixed", [] if fixed is None else fixed, size).ravel().tolist()
    if len(set(indices)) < len(indices) or len(indices) > count:
        raise ValueError(
            f"fixed must list at most count={count} distinct locations, but is {indices}"
        )
    return list(indices)


@on_own_device
def place_sensors(
    basis: ArrayLike,
    count: int,
    *,
    method: Pivoting = "qr",
    allowed: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    coordinates: ArrayLike | None = None,
    min_spacing: float = 0.0,
    return_columns: bool = False,
) -> ArrayOut:
    """The locations at which to sample fields that a basis spans, best first.

    Up to the rank of the basis they are pivots. Each further sensor is the one that most increases
    det(B'B) of the sampled rows B. It costs O(n r count).

    Parameters
    ----------
    basis : array_like, shape (..., n, r)
        A row for each location, and a column for each mode.
    count : int
        How many sensors to place.
    method : {"qr", "lu"}, default "qr"
        Column-pivoted QR of the transpose, or LU with complete pivoting.
    allowed : array_like, optional
        A mask (..., n), or a list of locations. Fixed sensors need not be allowed.
    fixed : array_like of int, optional
        Locations that already have a sensor. They come first, and are part of `count`.
    costs : array_like, shape (..., n), optional
        Subtracted from a location's residual norm when choosing.
    coordinates : array_like, shape (n, d), optional
        The positions for `min_spacing`; by default the locations' numbers.
    min_spacing : float, default 0.0
        The least distance from a new sensor to any other.
    return_columns : bool, default False
        With "lu", also return the columns of the pivots.

    Returns
    -------
    indices : array of int, shape (..., count)
        The locations.
    columns : array of int, shape (..., min(count, r))
        For `reconstruct`, and only with `return_columns`. Past the rank of the basis, unused
        columns follow in order.

    Raises
    ------
    ValueError
        If the constraints leave no room for `count` sensors, or the basis is not finite.

    Examples
    --------
    >>> import numpy as np
    >>> from torchsketch.sensors import place_sensors
    >>> basis = np.stack([np.ones(41), np.linspace(-1, 1, 41)], axis=1)
    >>> sorted(place_sensors(basis, 4).tolist())
    [0, 1, 39, 40]
    """
    require_choice("method", method, get_args(Pivoting))
    if return_columns and method != "lu":
        raise ValueError(f'only method="lu" pivots on columns, but method is "{method}"')
    (basis,), _ = matrices(basis=basis)
    backend, (size, modes), count = (
        backend_of(basis),
        basis.shape[-2:],
        whole_number("count", count),
    )
    xp, basis, real = backend.xp, backend.constant(basis), backend.real_dtype(basis.dtype)
    fixed, mask = _checked_fixed(fixed, count, size), allowed_mask(allowed, size)
    room = int(np.min(np.sum(mask | np.isin(np.arange(size), fixed), axis=-1), initial=size))
    if count > room:
        raise ValueError(f"count is {count}, but only {room} locations are allowed; lower count")
    if not 0 <= min_spacing < math.inf:
        raise ValueError(f"min_spacing must be finite and at least 0, but is {min_spacing}")
    positions = None
    if min_spacing:
        given = np.arange(size).tolist() if coordinates is None else coordinates
        positions = per_location("coordinates", given, basis, -2)
    scale = unit_scale(basis)
    if not modes or bool(xp.any(xp.isnan(scale))):
        raise ValueError(
            f"basis must be finite and have a column, but has shape {basis.shape} or NaN"
        )
    penalty = backend.from_host(np.where(mask, 0, math.inf), basis, real)
    if costs is not None:
        penalty = penalty + per_location("costs", costs, basis, -1)
    batch = common_batch(basis=basis.shape[:-2], constraints=penalty.shape[:-1])
    basis, penalty = expand(basis * scale, batch, 2), penalty * scale[..., 0]
    chosen = np.zeros((*batch, count), np.int64)
    columns = np.zeros((*batch, min(count, modes)), np.int64)
    for item in np.ndindex(*batch):
        B, sites = basis[(*item, ...)], Sites(penalty[(*item, ...)], positions, min_spacing)
        used = _pivot(B, count, method, sites, fixed)
        columns[item] = [*dict.fromkeys([*used, *range(modes)])][:count]
        if len(sites.chosen) < count:
            _add_by_determinant(B, count, sites)
        chosen[item] = sites.chosen
    indices = backend.from_host(chosen, basis)
    return (indices, backend.from_host(columns, basis)) if return_columns else indices
