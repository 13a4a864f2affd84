"""pinv and lstsq as primitives: their values from `solve`, and their derivatives from the rules."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from torchsketch._core import (
    Array,
    Arrays,
    Call,
    Filter,
    Layouts,
    Primitive,
    Stream,
    expand,
    identity,
    raise_for_failed_item,
    refusing,
    replaced,
)
from torchsketch.backends.native import Task
from torchsketch.linalg._route import ALGORITHMS, Method, Problem, choose_route
from torchsketch.linalg._solve import fused_gradients, solve
from torchsketch.linalg._work import Work
from torchsketch.linalg.derivatives import (
    Linearization,
    Solver,
    Solves,
    lstsq_jvp,
    lstsq_vjp,
    options_of,
    pinv_jvp,
    pinv_vjp,
    solves_jvp,
    solves_vjp,
)

#: Exported programs store a method as its place here.
METHODS: tuple[Method, ...] = ("direct", "sketch", "auto")


class PinvSettings(NamedTuple):
    check_finite: bool = False
    #: As in Filter.
    single: bool = False


class LstsqSettings(NamedTuple):
    check_finite: bool = False
    #: Its place in METHODS.
    method: int = 0
    #: The seed of a sketch.
    key_low: int = 0
    key_high: int = 0
    single: bool = False


def _work(task: Task, call: Call, short: Array | None = None) -> Work:
    (A, B, weights, *_), settings = call.operands, call.settings
    stream = Stream(settings.key_low, settings.key_high)
    return Work(task, A, options_of(call), B, weights, short, METHODS[settings.method], stream)


def _stays_on_device(task: Task, call: Call) -> bool:
    """Whether kernels take the call. A batch whose size is a symbol is taken to be small."""
    A, settings = call.operands[0], call.settings
    *batch, m, n = A.shape
    nrhs = call.operands[1].shape[-1] if isinstance(settings, LstsqSettings) else None
    if settings.check_finite or not all(type(x) is int for x in (m, n, nrhs or 0)):
        return False
    items = math.prod(x for x in batch if type(x) is int)
    method = METHODS[settings.method] if isinstance(settings, LstsqSettings) else "direct"
    is_complex, is_single = call.backend.is_complex(A), call.backend.is_single(A.dtype)
    problem = Problem(
        task,
        m,
        n,
        min(m, n) if nrhs is None else nrhs,
        items,
        1,
        is_complex,
        is_single,
        kernels="cuda",
        method=method,
    )
    return choose_route(problem) in ALGORITHMS


# The solves


def _solves(call: Call) -> Arrays:
    _, _, _, s, *_ = call.operands
    return solve(_work("solves", call, s))


def _describe_solves(call: Call) -> Layouts:
    _, L, _, s, *_ = call.operands
    rank = tuple(L.shape[:-2]), call.backend.xp.int64
    return [*((tuple(x.shape), x.dtype) for x in (s, L, s, L)), rank]


def solver_for(settings: LstsqSettings) -> Solver:
    """Return the differentiable solver that the derivative rules are written in."""

    def solver(T: Array, L: Array, weights: Array | None, s: Array, options: Filter) -> Solves:
        own = replaced(settings, check_finite=False, single=options.single)
        return Solves(*_SOLVES((T, L, weights, s, *options.arrays()), own))

    return solver


#: Takes T, L, the weights, s, the ridge, rtol and atol. Gives `Solves`.
_SOLVES: Primitive = Primitive(
    "solves",
    _solves,
    _describe_solves,
    lambda call, tangents: solves_jvp(solver_for(call.settings), call, tangents),
    lambda call, cotangents, needs: solves_vjp(solver_for(call.settings), call, cotangents, needs),
    settings=LstsqSettings,
    stays_on_device=partial(_stays_on_device, "solves"),
)
_DIRECT = solver_for(LstsqSettings())


def _inverse_gram(call: Call) -> Arrays:
    T, weights, ridge, rtol, atol = call.operands
    options, eye = Filter(ridge, rtol, atol), expand(identity(T.shape[-1], T), T.shape[:-2], 2)
    found = _DIRECT(T, T, weights, eye, options)
    return found.z, Linearization(_DIRECT, T, weights, options, found.rank, is_scaled=True).dropped(
        eye
    )


def _describe_gram(call: Call) -> Layouts:
    T = call.operands[0]
    return [((*T.shape[:-2], T.shape[-1], T.shape[-1]), T.dtype)] * 2


# S and Pi. Only derivatives that version 0.1 exported call this.
_export_again = refusing(
    "derivatives that torchsketch 0.1 exported have none of their own; export them again"
)
Primitive("gram", _inverse_gram, _describe_gram, _export_again, _export_again)


# pinv


def _pinv(call: Call) -> Arrays:
    outputs = solve(Work("pinv", call.operands[0], options_of(call)))
    if call.settings.check_finite:
        raise_for_failed_item(outputs[1], "A")
    return outputs


def _describe_pinv(call: Call) -> Layouts:
    A = call.operands[0]
    *batch, m, n = A.shape
    return [((*batch, n, m), A.dtype), (tuple(batch), call.backend.xp.int64)]


def _fused_pinv_vjp(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
    work = Work("gradients", call.operands[0], options_of(call), short=cotangents[0])
    found = fused_gradients(work, (needs[0], False, False, needs[1]))
    return (found[0], found[3], None, None) if found else pinv_vjp(_DIRECT, call, cotangents, needs)


#: Takes A, the ridge, rtol and atol. Gives X and the rank.
PINV_PRIMITIVE = Primitive(
    "pinv",
    _pinv,
    _describe_pinv,
    partial(pinv_jvp, _DIRECT),
    partial(pinv_vjp, _DIRECT),
    _fused_pinv_vjp,
    PinvSettings,
    stays_on_device=partial(_stays_on_device, "pinv"),
)


# lstsq


def _lstsq(call: Call) -> Arrays:
    outputs = solve(_work("lstsq", call))
    if call.settings.check_finite:
        raise_for_failed_item(outputs[2], "A, B or weights")
    return outputs


def _describe_lstsq(call: Call) -> Layouts:
    A, B = call.operands[:2]
    batch, nrhs = tuple(A.shape[:-2]), B.shape[-1]
    return [
        ((*batch, A.shape[-1], nrhs), A.dtype),
        ((*batch, nrhs), call.backend.real_dtype(A.dtype)),
        (batch, call.backend.xp.int64),
    ]


def _fused_solution_gradients(call: Call, x_bar: Array, needs: Sequence[bool]) -> Arrays | None:
    return fused_gradients(_work("gradients", call, x_bar), tuple(needs[:4]))


def _lstsq_vjp(
    call: Call, cotangents: Arrays, needs: Sequence[bool], fused: bool = False
) -> Arrays:
    of_solution = _fused_solution_gradients if fused else None
    return lstsq_vjp(solver_for(call.settings), call, cotangents, needs, of_solution)


#: Takes A, B, the weights (tall systems only), the ridge, rtol and atol. Gives the solution, the
#: residuals and the rank.
LSTSQ_PRIMITIVE = Primitive(
    "lstsq",
    _lstsq,
    _describe_lstsq,
    lambda call, tangents: lstsq_jvp(solver_for(call.settings), call, tangents),
    _lstsq_vjp,
    partial(_lstsq_vjp, fused=True),
    LstsqSettings,
    stays_on_device=partial(_stays_on_device, "lstsq"),
)
