"""A dense task with its arrays, and the call of the compiled routes on it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torchsketch._core import NO_FILTER, Array, Arrays, Filter, Stream, backend_of
from torchsketch.backends.native import (
    Algorithm,
    DenseRequest,
    Outcome,
    Task,
    has_fast_double,
    kernel_place,
    run_dense,
)
from torchsketch.linalg._route import (
    Method,
    Problem,
    Route,
    algorithms_from,
    choose_route,
)
from torchsketch.linalg._self_test import compare_dense_kernel
from torchsketch.linalg.direct import Sharing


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
        return Sharing(self.A, (self.weights, *self.options.arrays()))

    def problem(self) -> Problem:
        A, backend = self.A, backend_of(self.A)
        *batch, m, n = A.shape
        kernels, items = kernel_place(backend, A), math.prod(batch)
        strides = backend.strides(A) if backend.place(A) != "unknown" else (None,)
        return Problem(
            self.task,
            m,
            n,
            nrhs=min(m, n) if self.B is None else math.prod(self.B.shape[len(batch) + 1 :]),
            items=items,
            sharing=self.sharing().count if items > 1 and 0 in strides else 1,
            is_complex=backend.is_complex(A),
            is_single=backend.is_single(A.dtype),
            is_modified=self.weights is not None or self.options.ridge is not None,
            is_row_major=strides[-1] == 1,
            kernels=kernels,
            has_fast_double=has_fast_double(backend, A),
            is_weighted=self.weights is not None,
            method=self.method,
        )


def _algorithms(
    method: Method, first: Route | None, request: DenseRequest, arrays: Arrays
) -> list[Algorithm]:
    """Those of the compiled routes from `first` on; or if that is None, from the chosen route."""
    A, B, weights, ridge, rtol, atol, _ = arrays
    problem = Work(request.task, A, Filter(ridge, rtol, atol), B, weights, method=method).problem()
    if problem.is_complex and problem.task == "gradients":
        return []
    return algorithms_from(first or choose_route(problem), problem)


@functools.cache
def _request(
    task: Task, method: Method, first: Route | None, single: bool, needs: tuple[bool, ...]
) -> DenseRequest:
    return DenseRequest(
        task, compare_dense_kernel, single, needs, partial(_algorithms, method, first)
    )


def by_kernels(
    work: Work, first: Route | None = None, needs: tuple[bool, ...] = ()
) -> Outcome | None:
    """The outputs, and whether any item is left declined. None unless the route is a compiled one.

    The choice of route is kept with the kernels' plan, as it takes longer than a small solve. For
    "gradients", `short` is the cotangent.
    """
    task, A, (ridge, rtol, atol, single), B, weights, short, method, _ = work
    request = _request(task, method, first, single, needs)
    return run_dense(request, (A, B, weights, ridge, rtol, atol, short))
