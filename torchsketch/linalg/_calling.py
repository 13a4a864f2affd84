"""Calls operations: on a user's arguments, and as the primitives that transforms see."""

from __future__ import annotations

from functools import partial
from typing import Any

from torchsketch._core import (
    NO_CONTEXT,
    PRIMITIVES,
    Arrays,
    Call,
    Primitive,
    are_usual_options,
    backend_of,
    raise_for_failed_item,
    replaced,
)
from torchsketch.linalg._arguments import in_dtype, read_arguments
from torchsketch.linalg._jobs import problem_of
from torchsketch.linalg._operation import Composition, Operation
from torchsketch.linalg._plan import Plan, evaluate, final_gradients, plan_for, routes_for
from torchsketch.linalg._routes import ALGORITHMS, Route, block_width
from torchsketch.native import has_cuda_kernels, instruction_set

#: Every operation that has been registered, by its name.
OPERATIONS: dict[str, Operation] = {}


def call_operation(
    operation: Operation, arguments: Arrays, settings: Any, through: Composition | None = None
) -> Arrays:
    """Return the results for a user's arguments, with their derivatives.

    A plan takes plain arrays as they are. Any other arguments are first read into operands for the
    primitive, which comes to a plan in its turn. `through` takes those in the primitive's place.
    """
    backend = backend_of(arguments[0])
    if through is None and backend.are_plain(arguments):
        plan = plan_for(operation, backend, arguments, settings, "given")
        if plan and (not plan.numbers or are_usual_options(arguments, plan.numbers)):
            return backend.run(plan, arguments)
    operands, form, dtype, single = read_arguments(operation.operands, arguments)
    settings = replaced(settings, single=True) if single else settings
    with backend_of(operands[0]).checking_shapes():
        call = Call(operands, settings, NO_CONTEXT)
        operation.check(call)
        outputs = (through or operation.detour(call) or PRIMITIVES[operation.name])(
            operands, settings
        )
    return in_dtype(form.as_given(operation.results(settings), outputs), operands[0], dtype)


def apply(operation: Operation, operands: Arrays, settings: Any) -> Arrays:
    """Return the results for operands of one dtype and batch shape, with their derivatives."""
    return PRIMITIVES[operation.name](operands, settings)


def _values(operation: Operation, call: Call) -> Arrays:
    if not getattr(call.settings, "check_finite", False):
        return evaluate(operation, call.operands, call.settings)
    outputs = evaluate(operation, call.operands, replaced(call.settings, check_finite=False))
    *others, last = [x.name for x in operation.operands if x.axes]
    raise_for_failed_item(outputs[-1], f"{', '.join(others)} or {last}" if others else last)
    return outputs


def _stays_on_device(operation: Operation, call: Call) -> bool:
    A = call.operands[0]
    is_static = all(type(x) is int for x in (*A.shape[-2:], operation.nrhs(call) or 0))
    if getattr(call.settings, "check_finite", False) or not is_static:
        return False
    route = routes_for(problem_of(operation, call, "cuda", is_traced=True))[0]
    return route in (*ALGORITHMS, Route.SLABS) and has_cuda_kernels(call.backend.cuda_index(A))


def register(operation: Operation) -> Operation:
    """Make an operation known to autograd, to tracers and to the doctor, and return it."""
    OPERATIONS[operation.name] = operation
    Primitive(
        operation.name,
        partial(_values, operation),
        operation.describe,
        operation.jvp,
        operation.vjp,
        None if operation.number is None else partial(final_gradients, operation),
        operation.settings,
        stays_on_device=partial(_stays_on_device, operation),
        number=operation.number,
    )
    return operation


def kernel_name(operation: Operation, arguments: Arrays, settings: Any) -> str:
    """Return the name of the kernels that take a call first, or "portable"."""
    operands = read_arguments(operation.operands, arguments).operands
    operands = [x if x is None else backend_of(x).for_kernels(x) for x in operands]
    plan = Plan(operation, operands, settings, "operands")
    if plan.routes[0] is Route.SHARED:
        plan = Plan(operation, operands, settings, "unshared")
    if plan.routes[0] is Route.SPLIT:
        block = plan.problem._replace(nrhs=block_width(plan.problem.min_dim))
        plan = Plan(operation, operands, settings, routes_for(block))
    if plan.kernels is None:
        return "portable"
    return plan.kernels.name if plan.problem.kernels == "cuda" else str(instruction_set())
