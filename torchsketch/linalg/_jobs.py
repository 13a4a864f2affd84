"""Describes a call to those that a plan consults: the routes, and the kernels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torchsketch._core import Array, Call
from torchsketch.linalg._operation import Operation
from torchsketch.linalg._routes import ALGORITHMS, METHODS, SOLVER_TASKS, Problem, Route
from torchsketch.linalg.solvers import Sharing
from torchsketch.native import (
    BoundKernels,
    Job,
    Kernel,
    Slot,
    Wiring,
    bind,
    has_fast_double,
    item_stride,
    lay_out,
    slots_named,
)


def problem_of(
    operation: Operation, call: Call, kernels: str | None, is_traced: bool = False
) -> Problem:
    """Return what the choice of a route depends on. A batch of symbolic size counts as small."""
    A, backend, settings = call.operands[0], call.backend, call.settings
    *batch, m, n = A.shape
    options = {
        parameter.name: x
        for parameter, x in zip(operation.operands, call.operands, strict=True)
        if parameter.kind == "option" and x is not None
    }
    items, nrhs = math.prod([x for x in batch if type(x) is int]), operation.nrhs(call)
    strides = backend.strides(A) if not is_traced and backend.place(A) != "unknown" else (None,)
    return Problem(
        operation.name,
        m,
        n,
        min(m, n) if nrhs is None else nrhs,
        items,
        sharing=Sharing(A, list(options.values())).count if items > 1 and 0 in strides else 1,
        is_complex=backend.is_complex(A),
        is_single=backend.is_single(A.dtype),
        is_modified="weights" in options or "ridge" in options,
        is_row_major=strides[-1] == 1,
        kernels=kernels,
        method=METHODS[getattr(settings, "method", 0)],
        is_weighted="weights" in options,
        has_fast_double=kernels != "cuda" or is_traced or has_fast_double(backend, A),
        by_batch=bool(getattr(settings, "by_batch", False)),
        has_inverse=operation.forward is not None and operation.forward.name == "pinv",
        has_batched_eigh=(
            kernels == "cuda"
            and backend.batches_eigh
            and (is_traced or not backend.is_capturing(A))
        ),
    )


def with_flat_batches(call: Call) -> Call:
    """Return the call, with a copy of each operand whose batch no one stride walks."""
    backend, batch = call.backend, call.operands[0].shape[:-2]

    def is_flat(x: Array | None) -> bool:
        return x is None or item_stride(batch, backend.strides(x)) is not None

    def flattened(x: Array) -> Array:
        flat = backend.xp.reshape(x, (math.prod(batch), *x.shape[len(batch) :]))
        return backend.xp.reshape(flat, x.shape)

    if len(batch) < 2 or all(map(is_flat, call.operands)):
        return call
    return call.map(lambda x: x if is_flat(x) else flattened(x))


def job_of(
    operation: Operation, call: Call, kernel: Kernel, is_vector: bool = False
) -> tuple[Job, Wiring]:
    """Return the job of a kernel, and how it finds its arrays. `is_vector` is as in `Form`."""
    A, backend, decomposes = call.operands[0], call.backend, operation.name not in SOLVER_TASKS
    arrays, inputs, outputs = dict[str, Any](), [], []
    for position, (parameter, x) in enumerate(zip(operation.operands, call.operands, strict=True)):
        if x is not None and parameter.name in kernel.slots:
            arrays[parameter.name] = x.shape, backend.strides(x)
            inputs += [
                (position, slot)
                for slot, _ in slots_named(kernel.slots[parameter.name], decomposes)
            ]
    results = operation.results(call.settings)
    for position, (result, layout) in enumerate(
        zip(results, operation.describe(call), strict=True)
    ):
        if result is not None and result.name in kernel.slots:
            (shape, dtype), ((slot, _),) = (
                layout,
                slots_named(kernel.slots[result.name], decomposes),
            )
            arrays[result.name] = shape, None
            shape = shape[:-1] if is_vector and "k" in result.axes else shape
            outputs.append((position, slot, backend.allocator(shape, A, dtype)))
    if operation.name == "gradients":  # Its kernels hand items on through ranks of their own.
        outputs.append((-1, Slot.RANK, backend.allocator(A.shape[:-2], A, backend.xp.int64)))
    job = lay_out(kernel, A, arrays, bool(getattr(call.settings, "single", False)))
    return job, Wiring(inputs, outputs, len(results))


def bound_kernels(
    operation: Operation, call: Call, kernel: Kernel, routes: Sequence[Route], is_vector: bool
) -> BoundKernels | None:
    """Return the kernels of these compiled routes for the call, or None if they do not fit."""
    job, wiring = job_of(operation, call, kernel, is_vector)
    return bind(call.operands[0], job, [ALGORITHMS[x] for x in routes], wiring)
