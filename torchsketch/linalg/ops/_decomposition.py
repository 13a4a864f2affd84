"""What the records of the decompositions share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import Array, Arrays, Call, adjoint, in_slices, replaced, zeros_like
from torchsketch.linalg._calling import apply, register
from torchsketch.linalg._operation import Formula, Operation, Parameter, SampleRequest
from torchsketch.linalg._routes import Route
from torchsketch.linalg.ops._known import known_bases


class FactorSettings(NamedTuple):
    #: Whether an SVD has its vectors, and whether V and the values follow a polar factor or a null
    #: vector. Those two have no derivatives.
    all_factors: bool = True
    #: Of a polar factor.
    proper: bool = False
    #: Lets the bits depend on the size of the batch, as those of the products around it do anyway.
    by_batch: bool = False
    #: Of an SVD or eigenvectors: a derivative that a tie leaves unknown is NaN, and not finite.
    flags_ties: bool = False


WHOLE = FactorSettings()
MATRIX = Parameter("A", "mn")


def _by_lapack(formula: Formula, call: Call) -> Arrays:
    """Return `formula` of the call, in slices of a batch that is too long to wait for."""
    return in_slices(lambda slice_of: formula(call.map(slice_of)), call.operands[0])


def zero_results(operation: Operation, call: Call) -> list[Array]:
    A = call.operands[0]
    return [call.backend.full(shape, 0, A, dtype) for shape, dtype in operation.describe(call)]


def with_vectors(operation: Operation, call: Call) -> Arrays:
    """Return the outputs of a call, with those that the forward pass left out."""
    if call.settings.all_factors:
        return call.outputs
    return apply(operation, call.operands, replaced(call.settings, all_factors=True))


def known_matrices(request: SampleRequest) -> dict[str, Any]:
    """Return matrices whose values are evenly spaced, so that their vectors are well determined.

    The second of them is not finite.
    """
    U, V = known_bases(request)
    A = U * np.linspace(2, 0.5, U.shape[-1]) @ adjoint(V)
    A[1, 0, 0] = np.nan
    return {"A": A}


def decomposition(
    name: str,
    *,
    formula: Formula,
    jvp: Callable[[Call, Arrays], Arrays],
    vjp: Callable[[Call, Arrays, Sequence[bool]], Arrays],
    formulas: Mapping[Route, Formula] | None = None,
    **fields: Any,
) -> Operation:
    """Register and return a decomposition. Its formula and rules never see an empty matrix."""

    def tangents(call: Call, given: Arrays) -> Arrays:
        return [None] * len(call.outputs) if 0 in call.operands[0].shape else jvp(call, given)

    def gradients(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
        if 0 in call.operands[0].shape:
            return call.map(zeros_like).operands
        return vjp(call, cotangents, needs)

    operation: Operation = Operation(
        name,
        formulas={
            Route.LIBRARY: partial(_by_lapack, formula),
            Route.EMPTY: lambda call: zero_results(operation, call),
            **(formulas or {}),
        },
        jvp=tangents,
        vjp=gradients,
        **{"operands": (MATRIX,), "settings": FactorSettings, "sample": known_matrices, **fields},
    )
    return register(operation)
