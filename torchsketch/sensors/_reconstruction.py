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
    """The field basis (P'basis)^+ samples, where P' picks the rows `indices` (..., count).

    `basis` is (..., n, r) and `samples` is (..., count) or (..., count, k); the result has n in
    place of count. For noisy samples, set `ridge` to the variance of the noise over that of the
    coefficients. With the `columns` of `place_sensors(method="lu", return_columns=True)`, only
    those modes are used, as in Section 6.1 of the paper. It costs O(count r^2 + n r k).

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
