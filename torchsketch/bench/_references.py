"""Errors against references in double precision."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from torchsketch._core import Array, HostArray, backend_of, default_rtol
from torchsketch.bench import _inputs
from torchsketch.bench._cases import Case
from torchsketch.graph import effective_resistance

# Errors are measured on this many items or edges, as a reference is slower than any contender.
_CHECKED = 64
# Beyond this many nodes SciPy's sparse LU may take hours, and our exact method is the reference.
_MOST_NODES_FOR_LU = 10_000


def checked(x: Array) -> HostArray:
    """The first items on the host, in double precision."""
    host = backend_of(x).to_host(x[:_CHECKED] if x.ndim == 3 else x)
    return host.astype(np.result_type(host, np.float64))


def error_against(reference: Callable[[], HostArray]) -> Callable[[Array], float]:
    """The worst item's relative Frobenius error. The reference is computed at first need."""
    known = functools.cache(reference)

    def error(result: Array) -> float:
        size = np.linalg.norm(known(), axis=(-2, -1))
        misfit = np.linalg.norm(checked(result) - known(), axis=(-2, -1))
        return float(np.max(misfit / np.where(size == 0, 1, size)))

    return error


def error_of_inverse(case: Case, X: Array) -> float:
    """|A - AXA| / |A|, by which the inverse of an approximation to A is judged."""
    A, inverse = checked(_inputs.matrices(case)), checked(X)
    is_tall = case.rows >= case.columns
    return error_against(lambda: A)(A @ (inverse @ A) if is_tall else A @ inverse @ A)


@functools.lru_cache(maxsize=1)
def inverse(case: Case) -> HostArray:
    """By LAPACK's SVD, with the default cutoff of the case's dtype."""
    A = _inputs.matrices(case)
    return np.linalg.pinv(checked(A), default_rtol(A))


@functools.lru_cache(maxsize=1)
def _sampled_resistances(case: Case) -> tuple[HostArray, HostArray]:
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    g = _inputs.graph(case)
    live = np.flatnonzero((g.edges[:, 0] != g.edges[:, 1]) & (g.weights > 0))
    sample = np.random.default_rng(0).permutation(live)[:_CHECKED]
    if g.num_nodes > _MOST_NODES_FOR_LU:
        return sample, effective_resistance(g, g.edges[sample])
    L = g.laplacian()
    L.eliminate_zeros()
    grounds = np.unique(connected_components(L)[1], return_index=True)[1]
    free = np.setdiff1d(np.arange(g.num_nodes), grounds)
    currents = g.incidence()[sample].toarray().T[free]
    factor = splu(L[free][:, free].tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    return sample, np.sum(currents * factor.solve(currents), axis=0)


def resistance_error(case: Case, result: Array) -> float:
    """The root-mean-square relative error."""
    sample, exact = _sampled_resistances(case)
    return float(np.sqrt(np.mean((checked(result)[sample] / exact - 1) ** 2)))
