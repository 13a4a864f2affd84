"""Runs a dense problem on its route, and hands the items that are declined to the next."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torchsketch._core import (
    DECLINED,
    NO_FILTER,
    Arrays,
    Items,
    adjoint,
    backend_of,
    in_slices,
    namespace,
    replace_items,
    residuals_of,
    roots_of,
    weigh_rows,
    zeros_like,
)
from torchsketch.backends.native import DenseRequest, Outcome, kernel_serving
from torchsketch.linalg._columns import by_sharing, by_splitting
from torchsketch.linalg._route import (
    ALGORITHMS,
    Method,
    Problem,
    Route,
    algorithms_from,
    block_width,
    choose_route,
    compiled_routes,
    next_route,
)
from torchsketch.linalg._self_test import compare_dense_kernel
from torchsketch.linalg._work import Work, by_kernels
from torchsketch.linalg.direct import (
    Factorize,
    by_dropping_first,
    by_householder,
    by_sorting,
    lstsq_by,
    lstsq_by_lu,
    pinv_by,
    pinv_by_lu,
    solves_by,
)
from torchsketch.linalg.iterative import lstsq_by_sketch, solves_by_sketch

_FACTORIZATIONS: dict[Route, Factorize] = {
    Route.HOUSEHOLDER: by_householder,
    Route.DROP_FIRST: by_dropping_first,
    Route.SORTED: by_sorting,
}


def _by_factors(factorize: Factorize, work: Work) -> Arrays:
    if work.task == "pinv":
        return pinv_by(factorize, work.A, work.options)
    if work.task == "lstsq":
        return lstsq_by(factorize, work.A, work.B, work.weights, work.options)
    return solves_by(factorize, work.A, work.B, work.weights, work.short, work.options)


def _by_factors_in_slices(factorize: Factorize, work: Work) -> Arrays:
    return in_slices(lambda cut: _by_factors(factorize, work.map(cut)), work.A)


def _by_sketch(work: Work) -> Arrays:
    if work.task == "lstsq":
        return lstsq_by_sketch(work.A, work.B, work.weights, work.options, work.stream)
    return solves_by_sketch(work.A, work.B, work.weights, work.short, work.options, work.stream)


def _by_lu(work: Work) -> Arrays:
    if work.task == "pinv":
        return pinv_by_lu(work.A, work.options)
    return lstsq_by_lu(work.A, work.B, work.options)


def _by_splitting(work: Work) -> Arrays:
    return by_splitting(_solve_unshared, work, block_width(work.problem()))


def _of_empty(work: Work) -> Arrays:
    A, B, backend = work.A, work.B, backend_of(work.A)
    xp, rank = backend.xp, backend.full(A.shape[:-2], 0, A, backend.xp.int64)
    if work.task == "pinv":
        return zeros_like(adjoint(A)), rank
    X = backend.full((*A.shape[:-2], A.shape[-1], B.shape[-1]), 0, A)
    if work.task == "solves":
        return X, B + 0, zeros_like(X), zeros_like(B), rank
    failed = ~xp.all(xp.isfinite(weigh_rows(B, roots_of(work.weights))), axis=(-2, -1))
    residuals = replace_items(residuals_of(A, B, X, work.weights), failed, math.nan)
    return replace_items(X, failed, math.nan), residuals, replace_items(rank, failed, -1)


_RUNNERS: dict[Route, Callable[[Work], Arrays]] = {
    Route.EMPTY: _of_empty,
    Route.SHARED: lambda work: by_sharing(solve, work),
    Route.SPLIT: _by_splitting,
    Route.SKETCH: _by_sketch,
    Route.LU: _by_lu,
    **{route: partial(_by_factors_in_slices, x) for route, x in _FACTORIZATIONS.items()},
}


def _hand_over(route: Route, problem: Problem, work: Work, outputs: Arrays | None) -> Arrays:
    """Completes the outputs of `route`, which are None if it could not run at all."""
    following = next_route(route, problem)
    if following is None:
        return outputs or ()
    if outputs is None:
        return _run(following, problem, work)
    declined = outputs[-1] == DECLINED
    if not bool(namespace(declined).any(declined)):
        return outputs
    items = Items(declined)
    if items.are_all:
        return _run(following, problem, work)
    rest = _run(following, problem, work.map(items.of))
    return [items.merged(x, part) for x, part in zip(outputs, rest, strict=True)]


def _run(route: Route, problem: Problem, work: Work) -> Arrays:
    if route in ALGORITHMS:
        return _after_kernels(route, problem, work, by_kernels(work, route))
    with backend_of(work.A).quietly():
        outputs = _RUNNERS[route](work)
    return _hand_over(route, problem, work, outputs)


def _after_kernels(route: Route, problem: Problem, work: Work, found: Outcome | None) -> Arrays:
    if found and not found[1]:
        return found[0]
    return _hand_over(compiled_routes(route, problem)[-1], problem, work, found and found[0])


def _finish(work: Work, found: Outcome | None) -> Arrays:
    """Goes on from what `by_kernels` gave for the chosen route."""
    problem = work.problem()
    route = choose_route(problem)
    if route in ALGORITHMS:
        return _after_kernels(route, problem, work, found)
    return _run(route, problem, work)


def solve(work: Work) -> Arrays:
    """The outputs of the task, without derivatives."""
    found = by_kernels(work)
    return found[0] if found and not found[1] else _finish(work, found)


def _solve_unshared(work: Work) -> Arrays:
    problem = work.problem()._replace(sharing=1)
    return _run(choose_route(problem), problem, work)


def fused_gradients(work: Work, needs: tuple[bool, ...]) -> Arrays | None:
    """In A, B, the weights and the ridge, if the compiled routes give them for every item."""
    found = by_kernels(work, None, needs)
    if found is None or found[1]:
        return None
    gradients = iter(found[0])
    return [next(gradients) if needed else None for needed in needs]


def lstsq_at_once(A: Any, B: Any, method: Method) -> Arrays | None:
    """For plain arrays that are not yet checked. None unless they go straight to a kernel.

    On one small system, the layers that this skips would take longer than LAPACK's whole call.
    """
    shape, given = A.shape, B.shape
    if len(shape) < 2 or shape[:-1] not in (given, given[:-1]):
        return None
    work = Work("lstsq", A, NO_FILTER, B, None, None, method)
    found = by_kernels(work)
    if found is None or not found[1]:
        return found and found[0]
    if len(given) == len(shape):
        return _finish(work, found)
    X, residuals, rank = found[0]
    as_matrices = X[..., None], residuals[..., None], rank
    X, residuals, rank = _finish(work._replace(B=B[..., None]), (as_matrices, True))
    return X[..., 0], residuals[..., 0], rank


def kernel_name(work: Work) -> str:
    work = work.map(backend_of(work.A).for_kernels)
    problem = work.problem()
    if choose_route(problem) is Route.SHARED:
        problem = problem._replace(sharing=1)
    if choose_route(problem) is Route.SPLIT:
        problem = problem._replace(nrhs=block_width(problem))
    algorithms = algorithms_from(choose_route(problem), problem)
    request = DenseRequest(work.task, compare_dense_kernel, choose=lambda *_: algorithms)
    return kernel_serving(request, (work.A, work.B))
