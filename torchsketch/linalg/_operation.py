"""The record that defines an operation. Everything that handles operations loops over these."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from torchsketch._core import Array, Arrays, Call, NoSettings, backend_of, refusing
from torchsketch.linalg._routes import SOLVER_TASKS, Route
from torchsketch.native import Kernel


class Parameter(NamedTuple):
    """An argument or a result of an operation."""

    name: str
    #: Its axes after the batch. A is "mn", k counts right-hand sides, and r is min(m, n).
    axes: str
    #: "entries" have the dtype of A. An "option" is real and not negative, and may be a number or
    #: None. A "basis" is like entries, but the signs of its vectors are free.
    kind: Literal["entries", "basis", "real", "option", "rank"] = "entries"

    def dtype(self, A: Array) -> Any:
        backend = backend_of(A)
        if self.kind in ("real", "option"):
            return backend.real_dtype(A.dtype)
        return backend.xp.int64 if self.kind == "rank" else A.dtype


class SampleRequest(NamedTuple):
    """What the known batch of a first-use comparison must be like."""

    rows: int
    columns: int
    nrhs: int = 1
    is_complex: bool = False
    #: Whether it is for the backward pass, and whether all items must have one matrix.
    is_backward: bool = False
    has_one_matrix: bool = False
    #: Whether any weights that it has are used.
    has_weights: bool = True


#: Gives the outputs of a call from array operations or from other operations, without derivatives.
Formula: TypeAlias = Callable[[Call], Arrays]
#: The same in a differentiable way. It takes the operands and the settings.
Composition: TypeAlias = Callable[[Arrays, Any], Arrays]
_NO_DERIVATIVE = refusing("this operation has no derivatives")


@dataclass(frozen=True, eq=False)
class Operation:
    """An operation on batches of matrices. The first operand is the matrix A.

    Its functions get operands of one batch shape, with every option an array or None. Exported
    programs store the name, the number, and the orders of operands and settings. So none of those
    may change, and a new setting goes last, with a default.
    """

    name: str
    operands: tuple[Parameter, ...]
    #: Takes the settings. None stands for a result that is not computed.
    results: Callable[[Any], tuple[Parameter | None, ...]]
    #: Gives None for a call that no kernel takes.
    kernel: Callable[[Call], Kernel | None]
    #: Gives a known batch in double precision, by the names of operands and perhaps of cotangents.
    sample: Callable[[SampleRequest], Mapping[str, Any]]
    #: The portable formula of each route that is not compiled. That of LIBRARY also serves every
    #: route that has none. A formula declines an item by giving it the rank DECLINED.
    formulas: Mapping[Route, Formula]
    settings: Callable[..., Any] = NoSettings
    #: Raises for operands that have the right axes, but that the operation cannot take.
    check: Callable[[Call], None] = lambda call: None
    #: Gives the composition that takes a call which the operation itself cannot, or else None.
    detour: Callable[[Call], Composition | None] = lambda call: None
    #: The rules of `Primitive`. `final_vjp` need not be differentiable, and defaults to `vjp`.
    jvp: Callable[[Call, Arrays], Arrays] = _NO_DERIVATIVE
    vjp: Callable[[Call, Arrays, Sequence[bool]], Arrays] = _NO_DERIVATIVE
    final_vjp: Callable[[Call, Arrays, Sequence[bool]], Arrays] | None = None
    #: Takes a real call and the cotangents. Cotangents and gradients are named as in "A_bar".
    gradient_kernel: Callable[[Call, Arrays], Kernel | None] = lambda call, cotangents: None
    #: As in `Primitive`. Without one, a backward pass always takes `vjp`.
    number: int | None = None
    #: Of a backward pass, the operation that it differentiates.
    forward: Operation | None = None

    def describe(self, call: Call) -> list[Any]:
        """Return the shape and dtype of each result, or None for one that is not computed."""
        A = call.operands[0]
        *batch, m, n = A.shape
        sizes = {"m": m, "n": n, "r": call.backend.smaller_size(m, n), "k": self.nrhs(call)}
        return [
            x and ((*batch, *[sizes[axis] for axis in x.axes]), x.dtype(A))
            for x in self.results(call.settings)
        ]

    def nrhs(self, call: Call) -> int | None:
        """Return the number of right-hand sides, or None if the operation has none."""
        has_rhs = len(self.operands) > 1 and self.operands[1].axes == "mk"
        return call.operands[1].shape[-1] if has_rhs else None


@functools.cache
def backward_of(
    operation: Operation, results: tuple[Parameter, ...], needs: tuple[bool, ...]
) -> Operation:
    """Return the backward pass as an operation on the operands, the results and their cotangents.

    It gives the gradients that `needs` asks for, which cannot be differentiated in turn.
    """
    count = len(operation.operands)

    def parts(call: Call) -> tuple[Call, Arrays]:
        given, end = call.operands, count + len(results)
        return Call(given[:count], call.settings, call.context, given[count:end]), given[end:]

    def barred(x: Parameter) -> Parameter:
        return x._replace(name=f"{x.name}_bar")

    gradients = tuple(
        barred(x) if needed else None for x, needed in zip(operation.operands, needs, strict=True)
    )
    return Operation(
        "gradients" if operation.name in SOLVER_TASKS else f"{operation.name} gradients",
        (*operation.operands, *results, *map(barred, results)),
        lambda settings: gradients,
        lambda call: (
            None
            if call.backend.is_complex(call.operands[0])
            else operation.gradient_kernel(*parts(call))
        ),
        operation.sample,
        {Route.LIBRARY: lambda call: (operation.final_vjp or operation.vjp)(*parts(call), needs)},
        forward=operation,
    )
