"""Runs a dense problem on its route, and hands the items that are declined to the next."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torchsketch._core import (
    DECLINED,
    NO_FILTER,
    Array,
    Arrays,
    Filter,
    Items,
    Stream,
    adjoint,
    backend_of,
    namespace,
    replace_items,
    residuals_of,
    roots_of,
    weigh_rows,
    zeros_like,
)
from torchsketch.backends.native import DenseRequest, Task, kernel_place, kernel_serving, run_dense
from torchsketch.linalg._route import Method, Problem, Route, choose_route, may_decline, next_route
from torchsketch.linalg._self_test import compare_dense_kernel
from torchsketch.linalg.direct import (
    Factorize,
    Sharing,
    by_dropping_first,
    by_householder,
    by_sorting,
    embedded,
    embedded_options,
    halved_rank,
    joined_parts,
    lstsq_by,
    pinv_by,
    solves_by,
    stacked_parts,
)
from torchsketch.linalg.iterative import lstsq_by_sketch, solves_by_sketch

_FACTORIZATIONS: dict[Route, Factorize] = {
    Route.HOUSEHOLDER: by_householder,
    Route.DROP_FIRST: by_dropping_first,
    Route.SORTED: by_sorting,
}


class Work(NamedTuple):
    """A task with its arrays, which all have one batch shape.

    "pinv" gives X and the rank. "lstsq" gives the solution, the residuals and the rank. "solves"
    takes a tall A with the sides B and `short`, and gives x, r, z and p of `Solves`, and the rank.
    """

    task: Task
    A: Array
    options: Filter = NO_FILTER
    B: Any = None
    #: Only tall systems take weights.
    weights: Any = None
    short: Any = None
    method: Method = "direct"
    stream: Stream = Stream(0, 0)

    def map(self, function: Callable[[Array], Array]) -> Work:
        A, sides = function(self.A), (self.B, self.weights, self.short)
        B, weights, short = (x if x is None else function(x) for x in sides)
        return self._replace(
            A=A, B=B, weights=weights, short=short, options=self.options.map(function)
        )

    def sharing(self) -> Sharing:
        return Sharing(self.A, (self.weights, *self.options.arrays))

    def problem(self) -> Problem:
        A, backend = self.A, backend_of(self.A)
        *batch, m, n = A.shape
        kernels, items = kernel_place(backend, A), math.prod(batch)
        return Problem(
            self.task,
            m,
            n,
            min(m, n) if self.B is None else math.prod(self.B.shape[len(batch) + 1 :]),
            items,
            self.sharing().count if items > 1 and self.task == "solves" else 1,
            backend.is_complex(A),
            True,
            kernels is not None and backend.strides(A)[-1] == 1,
            kernels,
            self.method,
        )


def by_kernel(work: Work, needs: tuple[bool, ...] = ()) -> Arrays | None:
    """None if no kernel serves after all. For "gradients", `short` is the cotangent."""
    request = DenseRequest(work.task, compare_dense_kernel, work.options.single, needs)
    return run_dense(request, (work.A, work.B, work.weights, *work.options.arrays, work.short))


def _by_embedding(work: Work) -> Arrays | None:
    A, xp = work.A, namespace(work.A)
    B, short = (x if x is None else stacked_parts(x) for x in (work.B, work.short))
    weights = work.weights if work.weights is None else xp.concat([work.weights] * 2, axis=-1)
    found = by_kernel(
        Work(work.task, embedded(A), embedded_options(A, work.options), B, weights, short)
    )
    if found is None:
        return None
    *outputs, rank = found
    if work.task == "pinv":
        return joined_parts(outputs[0][..., : A.shape[-2]], A), halved_rank(rank)
    if work.task == "lstsq":
        return joined_parts(outputs[0], A), outputs[1], halved_rank(rank)
    return *(joined_parts(x, A) for x in outputs), halved_rank(rank)


def _by_factors(factorize: Factorize, work: Work) -> Arrays:
    if work.task == "pinv":
        return pinv_by(factorize, work.A, work.options)
    if work.task == "lstsq":
        return lstsq_by(factorize, work.A, work.B, work.weights, work.options)
    return solves_by(factorize, work.A, work.B, work.weights, work.short, work.options)


def _by_sketch(work: Work) -> Arrays:
    if work.task == "lstsq":
        return lstsq_by_sketch(work.A, work.B, work.weights, work.options, work.stream)
    return solves_by_sketch(work.A, work.B, work.weights, work.short, work.options, work.stream)


def _by_sharing(work: Work) -> Arrays:
    """Sides that are not finite are left out, so that they fail their own item alone."""
    xp, sharing = namespace(work.A), work.sharing()
    sound = xp.all(xp.isfinite(work.B), axis=(-2, -1)) & xp.all(
        xp.isfinite(work.short), axis=(-2, -1)
    )
    sound, zero = sound[..., None, None], backend_of(work.A).full((), 0, work.A)
    B, short = (sharing.folded(xp.where(sound, x, zero)) for x in (work.B, work.short))
    *outputs, rank = solve(
        work._replace(B=None, short=None).map(sharing.once)._replace(B=B, short=short)
    )
    return *(
        xp.where(sound, sharing.unfolded(x), zero + math.nan) for x in outputs
    ), sharing.repeated(rank)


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


_RUNNERS: dict[Route, Callable[[Work], Arrays | None]] = {
    Route.EMPTY: _of_empty,
    Route.SHARED: _by_sharing,
    Route.SKETCH: _by_sketch,
    Route.EMBEDDED: _by_embedding,
    **{route: partial(_by_factors, x) for route, x in _FACTORIZATIONS.items()},
}


def _run(route: Route, problem: Problem, work: Work) -> Arrays:
    if route is Route.KERNEL:
        outputs = by_kernel(work)
    else:
        with backend_of(work.A).quietly():
            outputs = _RUNNERS[route](work)
    if outputs is None:
        return _run(next_route(route, problem), problem, work)
    if not may_decline(route, problem):
        return outputs
    declined = outputs[-1] == DECLINED
    if not bool(namespace(declined).any(declined)):
        return outputs
    items = Items(declined)
    if items.are_all:
        return _run(next_route(route, problem), problem, work)
    rest = _run(next_route(route, problem), problem, work.map(items.of))
    return [items.merged(x, part) for x, part in zip(outputs, rest, strict=True)]


def solve(work: Work) -> Arrays:
    """The outputs of the task, without derivatives."""
    problem = work.problem()
    return _run(choose_route(problem), problem, work)


def lstsq_at_once(A: Any, B: Any, method: Method) -> Arrays | None:
    """For plain arrays that are not yet checked. None unless one kernel call is all that it takes.

    On one small system, the layers that this skips would take longer than LAPACK's whole call.
    """
    shape, given = A.shape, B.shape
    if len(shape) < 2 or shape[:-1] not in (given, given[:-1]):
        return None
    work = Work("lstsq", A, B=B, method=method)
    problem = work.problem()
    route = choose_route(problem)
    return by_kernel(work) if route is Route.KERNEL and not may_decline(route, problem) else None


def kernel_name(work: Work) -> str:
    work = work.map(backend_of(work.A).for_kernels)
    route, A = choose_route(work.problem()), work.A
    if route not in (Route.KERNEL, Route.EMBEDDED):
        return "portable"
    real = namespace(A).real(A) if route is Route.EMBEDDED else A
    nrhs = None if work.B is None else work.B.shape[-1]
    kernel = kernel_serving(DenseRequest(work.task, compare_dense_kernel), real, nrhs)
    return "portable" if kernel is None else kernel.name
