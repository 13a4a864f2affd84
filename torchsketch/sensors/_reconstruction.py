"""A field from its samples."""

from __future__ import annotations

import numpy as np

from torchsketch._core import (
    ArrayLike,
    ArrayOut,
    PerItem,
    backend_of,
    checked_indices,
    common_batch,
    expand,
    floating_arrays,
    matmul,
    on_device_of,
    on_own_device,
    require_matrix,
    take_columns,
)
from torchsketch.linalg import lstsq


@on_own_device
def reconstruct(
    basis: ArrayLike,
    indices: ArrayLike,
    samples: ArrayLike,
    *,
    ridge: PerItem | None = None,
    columns: ArrayLike | None = None,
) -> ArrayOut:
    """A field from its samples: ``basis (P'basis)^+ samples``, where P' picks the sampled rows.

    It costs O(count r^2 + n r k).

    Parameters
    ----------
    basis : array_like, shape (..., n, r)
        A row for each location, and a column for each mode.
    indices : array_like of int, shape (..., count)
        The locations of the sensors.
    samples : array_like, shape (..., count) or (..., count, k)
        What they read.
    ridge : float or array_like, shape (...), optional
        For noisy samples, the variance of the noise over that of the coefficients.
    columns : array_like of int, optional
        Use only these modes, as Section 6.1 of the paper does with the columns that `place_sensors`
        returns for "lu".

    Returns
    -------
    array, shape (..., n) or (..., n, k)
        The fields.

    Raises
    ------
    ValueError
        If an index is out of range, or the samples do not fit the sensors.

    Examples
    --------
    >>> from torchsketch.sensors import reconstruct
    >>> reconstruct([[1.0, 0], [1, 1], [1, 2]], [0, 2], [1.0, 5.0]).round(6)
    array([1., 3., 5.])
    """
    backend, (basis, samples), dtype = floating_arrays(basis=basis, samples=samples)
    require_matrix("basis", basis)
    if columns is not None:
        modes = backend.from_host(
            np.atleast_1d(checked_indices("columns", columns, basis.shape[-1], "modes")), basis
        )
        batch = common_batch(basis=basis.shape[:-2], columns=modes.shape[:-1])
        basis = take_columns(expand(basis, batch, 2), modes)
    if backend_of(indices) is not backend or backend.is_concrete(basis):
        indices = checked_indices("indices", indices, basis.shape[-2])
        indices = backend.from_host(indices, basis)
    indices = on_device_of(basis, "basis", "indices", indices)
    if not indices.ndim:
        raise ValueError("indices must have shape (..., count), but is a single number")
    batch = common_batch(basis=basis.shape[:-2], indices=indices.shape[:-1])
    rows = take_columns(backend.transpose(expand(basis, batch, 2)), expand(indices, batch, 1))
    count = indices.shape[-1]
    vector = samples.ndim == 1 or tuple(samples.shape) == (*batch, count)
    if not samples.ndim or samples.shape[-1 if vector else -2] != count:
        raise ValueError(
            f"samples has shape {tuple(samples.shape)}, but there are {count} sensors; "
            f"it must be {(*batch, count)} or (..., {count}, k)"
        )
    fit = lstsq(backend.transpose(rows), samples, ridge=ridge, method="direct").solution
    field = matmul(basis, fit[..., None])[..., 0] if vector else matmul(basis, fit)
    return backend.cast(field, dtype)
