"""What the records of pinv, lstsq and the solves share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torchsketch._core import Array, Arrays, Call, Filter, Stream, adjoint, in_slices
from torchsketch.linalg._operation import Formula, Parameter
from torchsketch.linalg._routes import Route
from torchsketch.linalg.solvers import Factorize, by_dropping_first, by_householder, by_sorting

#: The last three operands of each, and their slots.
FILTER = tuple(Parameter(name, "", "option") for name in ("ridge", "rtol", "atol"))
FILTER_SLOTS = {"ridge": "RIDGE", "rtol": "RTOL", "atol": "ATOL", "ridge_bar": "RIDGE_OUT"}
WEIGHTS, RANK = Parameter("weights", "m", "option"), Parameter("rank", "", "rank")
#: The operands and the results of lstsq.
SYSTEM = Parameter("A", "mn"), Parameter("B", "mk"), WEIGHTS, *FILTER
FIT = Parameter("solution", "nk"), Parameter("residuals", "k", "real"), RANK


class LstsqSettings(NamedTuple):
    check_finite: bool = False
    #: Its place in METHODS.
    method: int = 0
    #: The seed of a sketch.
    key_low: int = 0
    key_high: int = 0
    single: bool = False


def options_of(call: Call) -> Filter:
    ridge, rtol, atol = call.operands[-3:]
    return Filter(ridge, rtol, atol, bool(call.settings.single))


def stream_of(call: Call) -> Stream:
    return Stream(call.settings.key_low, call.settings.key_high)


def by_each_factorization(task: Callable[[Factorize, Call], Arrays]) -> dict[Route, Formula]:
    """Return the formulas of a task that is computed from the factors of any portable solver."""

    def formula(factorize: Factorize, call: Call) -> Arrays:
        return in_slices(lambda slice_of: task(factorize, call.map(slice_of)), call.operands[0])

    return {
        Route.HOUSEHOLDER: partial(formula, by_householder),
        Route.DROP_FIRST: partial(formula, by_dropping_first),
        Route.SORTED: partial(formula, by_sorting),
    }


def is_wide(A: Array) -> bool:
    return bool(A.shape[-2] < A.shape[-1])


def as_tall(x: Any, A: Array) -> Any:
    """Return an array like A in the tall orientation, or turn one back. None stays None."""
    return adjoint(x) if x is not None and is_wide(A) else x


def only_needed(gradients: Arrays, needs: Sequence[bool]) -> Arrays:
    """Return the gradients that are needed. They are given without those of rtol and atol."""
    return [
        x if needed else None for x, needed in zip((*gradients, None, None), needs, strict=True)
    ]
