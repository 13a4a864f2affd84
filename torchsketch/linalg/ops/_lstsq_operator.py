"""Least squares with a sparse or matrix-free A."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from torchsketch._core import Array, Arrays, Filter, Stream, raise_for_failed_item, replaced
from torchsketch.backends import Operand
from torchsketch.linalg._arguments import (
    Form,
    check_options,
    in_dtype,
    read_arguments,
    right_sides,
    row_weights,
    working_arrays,
)
from torchsketch.linalg._plan import routes_for
from torchsketch.linalg._routes import METHODS, Problem, Route, most_iterations
from torchsketch.linalg.iterative import (
    Tall,
    entries_to_iterate_on,
    lstsq_by_iteration,
    lstsq_by_sketching_operator,
    lstsq_of_operator,
)
from torchsketch.linalg.ops._lstsq_options import solve_operands
from torchsketch.linalg.ops._solver import FILTER, FIT, SYSTEM, LstsqSettings


def lstsq_of_any_operator(
    A: Operand, arguments: Arrays, settings: LstsqSettings, equilibrate: bool
) -> Arrays:
    """Return the results of lstsq. `arguments` are the others of the operation, as given."""
    if METHODS[settings.method] == "direct":
        raise TypeError(
            f'method="direct" needs a dense A, but A is a {type(A.matrix).__name__}; '
            'convert it, or use method="sketch"'
        )
    if len(A.shape) != 2:
        raise ValueError(f"A must be one matrix unless it is dense, but has shape {A.shape}")
    B, weights, ridge, rtol, atol = arguments
    (like, B), dtype, single = working_arrays((weights, ridge, atol), A=A.example, B=B)
    if like.dtype != A.like.dtype:
        if A.is_promotable or dtype != A.dtype:
            A = A.promoted(like.dtype)
        else:  # Its products cannot be had in any other precision.
            B, single = A.backend.cast(B, A.like.dtype), False
    B, is_vector = right_sides(B, A)
    ridge, rtol, atol = check_options(FILTER, (ridge, rtol, atol), B)
    options, weights = Filter(ridge, rtol, atol, single), row_weights(weights, A, B)
    outputs = _by_iterating(A, B, weights, options, settings, equilibrate)
    if outputs is None:
        dense = Tall(A).to_dense(), B, weights, *options.arrays()
        operands = read_arguments(SYSTEM, dense).operands
        outputs = solve_operands(operands, replaced(settings, single=single), equilibrate)
    elif settings.check_finite:
        raise_for_failed_item(outputs[2], "A, B or weights")
    return in_dtype(Form((), is_vector).as_given(FIT, outputs), B, dtype)


def _by_iterating(
    A: Operand,
    B: Array,
    weights: Array | None,
    options: Filter,
    settings: LstsqSettings,
    equilibrate: bool,
) -> Arrays | None:
    """Return the results of the first route that accepts, or None if A is to be made dense."""
    is_batched = any(x is not None and x.ndim for x in options.arrays()) or (
        weights is not None and weights.ndim > 1
    )
    problem = Problem(
        "lstsq",
        A.shape[0],
        A.shape[1],
        nrhs=B.shape[-1],
        items=math.prod(B.shape[:-2]),
        is_dense=False,
        entries=0 if is_batched or equilibrate else entries_to_iterate_on(A, B, weights, options),
        method=METHODS[settings.method],
    )
    stream = Stream(settings.key_low, settings.key_high)
    solvers: dict[Route, Callable[[Array], Any]] = {
        Route.ITERATE: lambda B: lstsq_by_iteration(
            A, B, weights, options, stream, most_iterations(problem)
        ),
        Route.SKETCH: lambda B: lstsq_by_sketching_operator(
            A, B, weights, options, equilibrate, stream
        ),
    }
    for route in filter(solvers.__contains__, routes_for(problem)):
        if is_batched:
            raise ValueError(
                "weights and options cannot be batched unless A is dense; loop over them"
            )
        if outputs := lstsq_of_operator(A, B, weights, solvers[route]):
            return outputs
    return None
