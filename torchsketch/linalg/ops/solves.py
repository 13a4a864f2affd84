"""The solves that all derivatives of pinv and lstsq are written in. See `Linearization`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchsketch._core import (
    Array,
    Arrays,
    Call,
    Filter,
    Layouts,
    Primitive,
    expand,
    identity,
    refusing,
    replaced,
    zeros_like,
)
from torchsketch.linalg._calling import apply, register
from torchsketch.linalg._operation import Operation, Parameter, SampleRequest
from torchsketch.linalg._routes import Route
from torchsketch.linalg.derivatives import (
    Linearization,
    Solver,
    Solves,
    Tangents,
    solves_gradients,
    solves_tangents,
)
from torchsketch.linalg.iterative import solves_by_sketch
from torchsketch.linalg.ops._columns import by_sharing
from torchsketch.linalg.ops._known import known_system
from torchsketch.linalg.ops._solver import (
    FILTER,
    FILTER_SLOTS,
    RANK,
    WEIGHTS,
    LstsqSettings,
    by_each_factorization,
    only_needed,
    options_of,
    stream_of,
)
from torchsketch.linalg.solvers import Factorize, solves_by
from torchsketch.native import Kernel


def solver_for(settings: Any) -> Solver:
    """Return the differentiable solver for a call with these settings of pinv or lstsq."""

    def solver(T: Array, L: Array, weights: Array | None, s: Array, options: Filter) -> Solves:
        own = settings if isinstance(settings, LstsqSettings) else LstsqSettings()
        own = replaced(own, check_finite=False, single=options.single)
        return Solves(*apply(SOLVES, (T, L, weights, s, *options.arrays()), own))

    return solver


def _by_factors(factorize: Factorize, call: Call) -> Arrays:
    T, L, weights, s, *_ = call.operands
    return solves_by(factorize, T, L, weights, s, options_of(call))


def _by_sketch(call: Call) -> Arrays:
    T, L, weights, s, *_ = call.operands
    return solves_by_sketch(T, L, weights, s, options_of(call), stream_of(call))


def _of_empty(call: Call) -> Arrays:
    T, L, _, s, *_ = call.operands
    rank = call.backend.full(T.shape[:-2], 0, T, call.backend.xp.int64)
    return zeros_like(s), L + 0, zeros_like(s), zeros_like(L), rank


def _sample(request: SampleRequest) -> dict[str, Any]:
    known = known_system(request)
    return {**known, "A": known["T"], "B": known["L"]}


def _linearized_solves(call: Call) -> tuple[Linearization, Solves]:
    (T, _, weights, *_), solves = call.operands, Solves(*call.outputs)
    return Linearization(
        solver_for(call.settings), T, weights, options_of(call), solves.rank, is_scaled=True
    ), solves


def _jvp(call: Call, tangents: Arrays) -> Arrays:
    (_, L, _, s, *_), (dT, dL, dweights, ds, dridge, *_) = call.operands, tangents
    at, solves = _linearized_solves(call)
    return solves_tangents(at, Tangents(dT, dweights, dridge), (L, s), (dL, ds), solves)


def _vjp(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
    (_, _, _, s, *_), (at, outputs) = call.operands, _linearized_solves(call)
    solves = solves_gradients(at, s, outputs, cotangents)
    return only_needed([solves.T, solves.L, solves.weights, solves.s, solves.ridge], needs)


_SLOTS = {"A": "MATRIX", "B": "LONG_SIDE", "weights": "WEIGHTS", "s": "SHORT_SIDE", **FILTER_SLOTS}
_RESULT_SLOTS = {
    "x": "SHORT_OUT",
    "r": "RESIDUAL_OUT",
    "z": "DUAL_OUT",
    "p": "IMAGE_OUT",
    "rank": "RANK",
}
_RESULTS = (
    Parameter("x", "nk"),
    Parameter("r", "mk"),
    Parameter("z", "nk"),
    Parameter("p", "mk"),
    RANK,
)

#: Takes a tall A and the long side B. Gives the fields of `Solves`.
SOLVES: Operation = register(
    Operation(
        "solves",
        operands=(
            Parameter("A", "mn"),
            Parameter("B", "mk"),
            WEIGHTS,
            Parameter("s", "nk"),
            *FILTER,
        ),
        results=lambda settings: _RESULTS,
        settings=LstsqSettings,
        formulas={
            Route.EMPTY: _of_empty,
            Route.SHARED: lambda call: by_sharing(SOLVES, call),
            Route.SKETCH: _by_sketch,
            **by_each_factorization(_by_factors),
        },
        kernel=lambda call: Kernel("GRADIENT", _SLOTS | _RESULT_SLOTS),
        sample=_sample,
        jvp=_jvp,
        vjp=_vjp,
    )
)


def _inverse_gram(call: Call) -> Arrays:
    T, weights, ridge, rtol, atol = call.operands
    options, eye = Filter(ridge, rtol, atol), expand(identity(T.shape[-1], T), T.shape[:-2], 2)
    solver = solver_for(LstsqSettings())
    solves = solver(T, T, weights, eye, options)
    return solves.z, Linearization(
        solver, T, weights, options, solves.rank, is_scaled=True
    ).dropped(eye)


def _describe_gram(call: Call) -> Layouts:
    T = call.operands[0]
    return [((*T.shape[:-2], T.shape[-1], T.shape[-1]), T.dtype)] * 2


# It gives S and Pi. Only derivatives that version 0.1 exported call this.
_export_again = refusing(
    "derivatives that torchsketch 0.1 exported have none of their own; export them again"
)
Primitive("gram", _inverse_gram, _describe_gram, _export_again, _export_again)
