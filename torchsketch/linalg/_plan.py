"""Plans: all that follows from an operation and the signature of its arguments, worked out once.

A signature is the shapes, strides, dtypes and devices, and which options are given. A warm call
looks its plan up, allocates, and runs. On one small matrix, anything more would take longer than
the arithmetic.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from itertools import takewhile
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from torchsketch._core import (
    DECLINED,
    NO_CONTEXT,
    PRIMITIVES,
    Array,
    Arrays,
    Backend,
    Call,
    Items,
    backend_of,
    require_matrix,
)
from torchsketch.linalg._arguments import check_options, form_of
from torchsketch.linalg._jobs import bound_kernels, problem_of, with_flat_batches
from torchsketch.linalg._operation import Operation, Parameter, SampleRequest, backward_of
from torchsketch.linalg._routes import (
    ALGORITHMS,
    SOLVER_TASKS,
    Problem,
    Route,
    choose_route,
    next_route,
)
from torchsketch.linalg.first_use import compare_with_portable, is_trusted
from torchsketch.native import choosing, kernel_context, kernel_place

_MOST_PLANS = 512

Routes: TypeAlias = tuple[Route, ...]
#: How a call came about. "given" are a caller's own arguments, whose options are still unchecked.
#: "unshared" items are not to be joined again. Routes are those that are left to try.
Origin: TypeAlias = Literal["given", "operands", "unshared"] | Routes

_plans: dict[Hashable, Plan | None] = {}


def routes_for(problem: Problem) -> Routes:
    """Return the route to try first, and those that take in turn what the one before declines."""
    routes = [choose_route(problem)]
    while following := next_route(routes[-1], problem):
        routes.append(following)
    return tuple(routes)


class Plan:
    """Runs an operation on arguments of one signature. It is the Step that autograd records."""

    def __init__(
        self, operation: Operation, arguments: Arrays, settings: Any, origin: Origin
    ) -> None:
        A, parameters = arguments[0], operation.operands
        self._operation, self._settings, self._backend = operation, settings, backend_of(A)
        self._form, self._results = form_of(parameters, arguments), operation.results(settings)
        self.numbers = [i for i, x in enumerate(arguments) if isinstance(x, (int, float))]
        self._absent = [
            x.name for x, given in zip(parameters, arguments, strict=True) if given is None
        ]
        self._backwards: dict[tuple[bool, ...], Operation] = {}
        # The problem is that of the operands. A kernel can take the arguments in their place,
        # since a view has the address of its array.
        call = self.call_on(arguments)
        kernel = operation.kernel(call)
        self.problem = problem_of(operation, call, kernel and kernel_place(self._backend, A))
        if origin == "unshared":
            self.problem = self.problem._replace(sharing=1)
        self.routes = origin if isinstance(origin, tuple) else routes_for(self.problem)
        compiled = tuple(takewhile(ALGORITHMS.__contains__, self.routes))
        self._later_routes = self.routes[len(compiled) :]
        self.kernels: Any = None
        self._needs_operands = False
        if kernel and compiled and self.problem.kernels and self.problem.nrhs:
            flat = with_flat_batches(call)
            self.kernels = bound_kernels(operation, flat, kernel, compiled, self._form.is_vector)
            is_copied = flat is not call
            self._needs_operands = is_copied or (
                bool(self.numbers) and self.problem.kernels != "cpu"
            )
        self._regime: Any = getattr(self.kernels, "regime", None)
        # A negative option fails its item. Where a kernel reports that, only then is it looked for.
        self._has_unchecked_options = origin == "given" and any(
            x.kind == "option" and hasattr(given, "shape")
            for x, given in zip(parameters, arguments, strict=True)
        )
        reports_failures = _has_rank(self._results) and self.problem.kernels == "cpu"
        self._checks_first = (
            self._has_unchecked_options and not reports_failures and self._backend.is_readable(A)
        )

    def call_on(self, arguments: Arrays) -> Call:
        operands = self._form.expanded(self._operation.operands, arguments, arguments[0])
        return Call(operands, self._settings, NO_CONTEXT)

    def run(self, arguments: Arrays) -> Arrays:
        """Return the results, without derivatives."""
        if self._checks_first:
            check_options(self._operation.operands, arguments, arguments[0])
        outputs, regime = None, self._regime
        if self.kernels and (regime is None or regime.is_verified or self._is_trusted(arguments)):
            given = (
                with_flat_batches(self.call_on(arguments)).operands
                if self._needs_operands
                else arguments
            )
            outputs, least_rank = self.kernels(given)
            if least_rank > DECLINED and not (least_rank < 0 and self._has_unchecked_options):
                return outputs
        return self._finish(arguments, outputs if _has_rank(self._results) else None)

    def _finish(self, arguments: Arrays, outputs: Arrays | None) -> Arrays:
        """Return the results, with the items that kernels have left done by the later routes."""
        A = arguments[0]
        if self._has_unchecked_options:
            check_options(self._operation.operands, arguments, A)
        outputs = outputs and self._form.expanded(self._results, outputs, A)
        outputs = _complete(self._operation, self._later_routes, self.call_on(arguments), outputs)
        return self._form.as_given(self._results, outputs)

    def gradients(
        self, saved: Arrays, cotangents: Arrays, needs: tuple[bool, ...], is_final: bool
    ) -> Arrays:
        """Return the gradients in the arguments. Autograd sums those that were broadcast."""
        operation, form, results = self._operation, self._form, self._results
        arguments = (*saved, *cotangents)
        if is_final and self._backend.are_plain(arguments):
            if (backward := self._backwards.get(needs)) is None:
                backward = self._backwards[needs] = backward_of(operation, results, needs)
            plan: Any = plan_for(backward, self._backend, arguments, self._settings, "operands")
            return plan.run(arguments)
        A, count = saved[0], len(needs)
        call = self.call_on(saved[:count])._replace(
            outputs=form.expanded(results, saved[count:], A)
        )
        primitive, cotangents = PRIMITIVES[operation.name], form.expanded(results, cotangents, A)
        return form.as_given(
            operation.operands, self._backend.pull_back(primitive, call, cotangents, needs)
        )

    def _is_trusted(self, arguments: Arrays) -> bool:
        if not self._regime.failure:
            self._regime.start()
            self._start_backward_kernels(arguments)
        return is_trusted(self._regime, arguments[0], self._compare)

    def _start_backward_kernels(self, arguments: Arrays) -> None:
        """Have the kernels of the likely backward pass compiled beside those of this one."""
        operation, backend, results = self._operation, self._backend, self._results
        needs = tuple(map(backend.asks_for_gradient, arguments))
        if operation.number is None or not any(needs):
            return
        call = self.call_on(arguments)
        outputs = [
            backend.empty(shape, arguments[0], dtype) for shape, dtype in operation.describe(call)
        ]
        operands = *call.operands, *outputs, outputs[0], *[None] * (len(outputs) - 1)
        plan = Plan(backward_of(operation, results, needs), operands, self._settings, "operands")
        if plan._regime:
            plan._regime.start()

    def _compare(self, like: Array) -> None:
        """Compare the CUDA kernels on a known batch, of the least sizes that take the same ones."""
        steps, (_, m, n, nrhs, *_) = self.kernels.steps, self.problem
        if not steps.request[0].decomposes:
            m, n = (steps.sample_rows(), n) if m >= n else (m, steps.sample_rows())
        request = SampleRequest(m, n, nrhs, self.problem.is_complex)
        case = KnownCase(
            self._operation,
            self._settings,
            request,
            self.routes,
            steps.sample_items(),
            self._absent,
        )
        case.compare(like)


def _has_rank(results: Sequence[Parameter | None]) -> bool:
    return results[-1] is not None and results[-1].kind == "rank"


def _is_ready(operation: Operation, arguments: Arrays, settings: Any) -> bool:
    """Return whether a caller's arguments need no conversion, and no detour."""
    A, backend = arguments[0], backend_of(arguments[0])
    if backend.working_dtypes.get(A.dtype) != A.dtype or getattr(settings, "check_finite", False):
        return False
    for parameter, x in zip(operation.operands, arguments, strict=True):
        if not hasattr(x, "shape"):
            if parameter.kind != "option" or (x is not None and parameter.axes):
                return False
        elif x.dtype != parameter.dtype(A) or backend.device(x) != backend.device(A):
            return False
    require_matrix("A", A)
    call = Call(arguments, settings, NO_CONTEXT)
    operation.check(call)
    return operation.detour(call) is None


def plan_for(
    operation: Operation, backend: Backend, arguments: Arrays, settings: Any, origin: Origin
) -> Plan | None:
    """Return the plan for plain arguments. It is None for "given" ones that are not ready."""
    context = kernel_context(backend, arguments[0])
    key = operation, settings, origin, backend, context, backend.signature(arguments)
    try:
        return _plans[key]
    except KeyError:
        pass
    is_ready = origin != "given" or _is_ready(operation, arguments, settings)
    plan = Plan(operation, arguments, settings, origin) if is_ready else None
    if len(_plans) >= _MOST_PLANS:
        _plans.clear()
    _plans[key] = plan
    return plan


def evaluate(
    operation: Operation, operands: Arrays, settings: Any, origin: Origin = "operands"
) -> Arrays:
    """Return the results for operands that have one dtype and batch shape, without derivatives."""
    backend = backend_of(operands[0])
    operands = backend.addressable(operands)
    plan: Any = plan_for(operation, backend, operands, settings, origin)
    return plan.run(operands)


def final_gradients(
    operation: Operation, call: Call, cotangents: Arrays, needs: Sequence[bool]
) -> Arrays:
    """Return gradients that will not be differentiated, by a kernel if one takes the call."""
    backward = backward_of(operation, operation.results(call.settings), tuple(needs))
    return evaluate(backward, (*call.operands, *call.outputs, *cotangents), call.settings)


def _complete(operation: Operation, routes: Routes, call: Call, outputs: Arrays | None) -> Arrays:
    """Return the outputs, with each declined item done by the first of these routes to accept it.

    If `outputs` is None, all items are still to be done.
    """
    if outputs is not None:
        if not (routes and _has_rank(operation.results(call.settings))):
            return outputs
        is_declined = outputs[-1] == DECLINED
        if not bool(call.backend.xp.any(is_declined)):
            return outputs
        items = Items(is_declined)
        if not items.are_all:
            rest = _complete(operation, routes, call.map(items.of), None)
            return [items.merged(x, part) for x, part in zip(outputs, rest, strict=True)]
    if routes[0] in ALGORITHMS:
        return evaluate(operation, call.operands, call.settings, routes)
    with call.backend.quietly():
        outputs = (operation.formulas.get(routes[0]) or operation.formulas[Route.LIBRARY])(call)
    return _complete(operation, routes[1:], call, outputs)


class KnownCase(NamedTuple):
    """An operation on its known batch, by given routes: what a first-use comparison runs."""

    operation: Operation
    settings: Any
    request: SampleRequest
    routes: Routes
    #: The batch is repeated until it has at least this many items.
    items: int = 1
    #: The names of the operands to leave out, as the kernel is compiled for those that it gets.
    absent: Collection[str] = ()

    def operands(self, like: Array) -> Arrays:
        """Return the known batch in the library, device and precision of `like`."""
        operation, forward, backend = self.operation, self.operation.forward, backend_of(like)
        has_one_matrix = Route.ONE_MATRIX in self.routes
        known = dict(
            operation.sample(
                self.request._replace(
                    is_backward=bool(forward),
                    has_one_matrix=has_one_matrix,
                    has_weights="weights" not in self.absent,
                )
            )
        )
        if operation.name not in SOLVER_TASKS:  # A solver's kernel is the same for all options.
            known = {name: x for name, x in known.items() if name not in self.absent}
        if forward:
            with choosing("off"):
                outputs = evaluate(
                    forward, [known.get(x.name) for x in forward.operands], self.settings
                )
            rng = np.random.default_rng(1)
            for result, x in zip(forward.results(self.settings), outputs, strict=True):
                assert result is not None
                known[result.name] = x
                if result.kind != "rank" and f"{result.name}_bar" not in self.absent:
                    known.setdefault(f"{result.name}_bar", rng.standard_normal(x.shape))
        copies = -(-self.items // len(known["A"]))
        return [
            backend.from_host(np.concatenate([known[x.name]] * copies), like, x.dtype(like))
            if x.name in known
            else None
            for x in operation.operands
        ]

    def results(self, like: Array) -> Arrays:
        outputs = evaluate(self.operation, self.operands(like), self.settings, self.routes)
        pairs = zip(self.operation.results(self.settings), outputs, strict=True)
        return [x for result, x in pairs if result and result.kind != "basis" and x is not None]

    def compare(self, like: Array) -> None:
        """Raise Mismatch if the kernels beside `like` are wrong."""
        # The gaps between known values shrink as they grow in number, and vectors' errors grow.
        gaps = max(min(self.request[:2]) / 8, 1)
        compare_with_portable(
            self.results, like, 1 if self.operation.name in SOLVER_TASKS else gaps
        )
