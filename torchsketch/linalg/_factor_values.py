"""The values of a decomposition, by the route that its shape has."""

from __future__ import annotations

import functools
from typing import Any

from torchsketch._core import (
    Array,
    Arrays,
    adjoint,
    backend_of,
    in_slices,
    matmul,
    roots_of,
    unit_scale,
    weigh_rows,
)
from torchsketch.backends.native import Factoring, FactorRequest, kernel_place, run_dense
from torchsketch.linalg._factor_route import FactorProblem, choose_factor_route, slab_rows
from torchsketch.linalg._factor_self_test import compare_factor_kernel
from torchsketch.linalg._route import Route
from torchsketch.linalg.decompositions import by_library, with_fixed_phases


def route_of(operation: Factoring, A: Array, kernels: str | None = None) -> Route:
    """With `kernels`, as if A were there."""
    backend, (m, n) = backend_of(A), A.shape[-2:]
    kind = backend.is_single(A.dtype), backend.is_complex(A)
    return choose_factor_route(
        FactorProblem(operation, m, n, *kind, kernels or kernel_place(backend, A))
    )


def _suits_kernel(operation: Factoring, A: Array) -> bool:
    return route_of(operation, A) is Route.KERNEL


@functools.cache
def _request(operation: Factoring, is_whole: bool, by_batch: bool) -> FactorRequest:
    return FactorRequest(operation, compare_factor_kernel, is_whole, by_batch, _suits_kernel)


def by_kernel(
    operation: Factoring, arrays: Arrays, is_whole: bool, by_batch: bool = False
) -> Arrays | None:
    """As FactorRequest describes. None unless the route is the KERNEL."""
    found = run_dense(_request(operation, is_whole, by_batch), arrays)
    return found and found[0]


def _tree_qr(A: Array, wants_q: bool) -> tuple[Any, Array]:
    """The slabs are factored as a batch, and then their triangles with the rows left over."""
    backend, (*batch, m, n) = backend_of(A), A.shape
    xp, count = backend.xp, m // slab_rows(n)
    covered = m - m % count
    slabs = xp.reshape(A[..., :covered, :], (*batch, count, m // count, n))
    Q, triangles = factor(Factoring.QR, (slabs,))
    stacked = xp.concat(
        [xp.reshape(triangles, (*batch, count * n, n)), A[..., covered:, :]], axis=-2
    )
    joining, R = factor(Factoring.QR, (stacked,))
    if not wants_q:
        return None, R
    parts = xp.reshape(joining[..., : count * n, :], (*batch, count, n, n))
    Q = xp.reshape(matmul(Q, parts), (*batch, covered, n))
    return Q if covered == m else xp.concat([Q, joining[..., count * n :, :]], axis=-2), R


def _by_tree(operation: Factoring, A: Array, weights: Array | None, is_whole: bool) -> Arrays:
    if A.shape[-2] < A.shape[-1]:  # Only an SVD comes here wide.
        found = _by_tree(operation, adjoint(A), None, is_whole)
        if not is_whole:
            return found
        V, U = with_fixed_phases(found[0], adjoint(found[2]))
        return U, found[1], adjoint(V)
    if weights is not None:
        roots: Any = roots_of(weights)
        unit = unit_scale(roots, -1) / 2
        found = _by_tree(operation, weigh_rows(A, roots * unit), None, is_whole)
        return (*found[:2], found[2] / unit) if is_whole else found
    has_left = is_whole if operation is Factoring.SVD else operation is not Factoring.NULL_VECTOR
    Q, R = _tree_qr(A, has_left)
    if operation is Factoring.QR:
        return Q, R
    first, *others = factor(operation, (R,), is_whole)
    return matmul(Q, first) if has_left else first, *others


def factor(
    operation: Factoring, arrays: Arrays, is_whole: bool = True, by_batch: bool = False
) -> Arrays:
    """Takes an A that has entries, and perhaps the weights."""
    if found := by_kernel(operation, arrays, is_whole, by_batch):
        return found
    A, weights = arrays[0], arrays[1] if len(arrays) > 1 else None
    if route_of(operation, A) is not Route.TREE:
        return in_slices(
            lambda cut: by_library(
                operation, cut(A), None if weights is None else cut(weights), is_whole
            ),
            A,
        )
    with backend_of(A).quietly():
        return _by_tree(operation, A, weights, is_whole)
