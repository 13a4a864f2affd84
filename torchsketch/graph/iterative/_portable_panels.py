"""What kernels/graph/panel.h does, in SciPy's terms, for when no kernel is to be used."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchsketch._core import HostArray, Stream, words


def weighted_incidence(size: int, ends: HostArray, weights: HostArray) -> Any:
    """B with L = B'B."""
    import scipy.sparse

    values = np.sqrt(weights)[:, None] * [1, -1]
    entries = values.ravel(), ends.ravel(), 2 * np.arange(len(ends) + 1)
    return scipy.sparse.csr_array(entries, shape=(len(ends), size))


def probe_currents(B: Any, probes: range, seed: Stream) -> HostArray:
    streams = {
        j: words(seed._replace(part=j), B.shape[0], B.data) for j in {j // 32 for j in probes}
    }
    return B.T @ np.stack([1.0 - 2 * (streams[j // 32] >> j % 32 & 1) for j in probes], axis=1)


def substitute(upper: Any, inverses: HostArray, r: HostArray) -> HostArray:
    import scipy.sparse
    from scipy.sparse.linalg import spsolve_triangular

    if not upper.nnz:
        return r * inverses[:, None]
    U = scipy.sparse.eye_array(len(r), format="csr") - upper
    U.indices, U.indptr = U.indices.astype(np.int32), U.indptr.astype(np.int32)
    return spsolve_triangular(
        U, spsolve_triangular(U.T.tocsr(), r) * inverses[:, None], lower=False
    )


def conjugate_gradients(
    B: Any, upper: Any, inverses: HostArray, r: HostArray, tolerance: float, iterations: int
) -> HostArray | None:
    """The solution of B'B x = r, or None if it does not converge."""
    x, p = np.zeros_like(r), substitute(upper, inverses, r)
    energy = np.sum(r * p, axis=0)
    goal = energy * tolerance**2
    for _ in range(iterations):
        if not (live := ~(energy <= goal)).any():
            return x
        differences = B @ p
        step = np.divide(
            energy, np.sum(differences**2, axis=0), out=np.zeros_like(energy), where=live
        )
        x, r = x + step * p, r - step * (B.T @ differences)
        z, before = substitute(upper, inverses, r), energy
        energy = np.sum(r * z, axis=0)
        p = z + np.divide(energy, before, out=np.zeros_like(energy), where=live) * p
    return None
