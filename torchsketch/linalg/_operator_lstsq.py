"""Least squares on a sparse or matrix-free A.

The solution is a constant, to which terms are added that are zero in value and carry its first
derivatives. They are made of A's own products, so gradients reach whatever A is made of.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from torchsketch.backends import Array, Call, Operand, Primitive, backend_of, norm
from torchsketch.backends._host import Handle, behind
from torchsketch.backends._philox import Stream
from torchsketch.linalg import _arguments
from torchsketch.linalg._bases import variation
from torchsketch.linalg._cutoff import Filter
from torchsketch.linalg._dense_lstsq import roots_of
from torchsketch.linalg._gram import real_inner, times_weights
from torchsketch.linalg._portable import weigh_rows
from torchsketch.linalg._preconditioner import NotFinite
from torchsketch.linalg._sketched import Solver
from torchsketch.linalg._tall import Tall


def _refuse(*_: Any) -> Sequence[Array]:
    raise NotImplementedError(
        "a sparse or matrix-free A has first derivatives in reverse mode only, and none where the "
        "cutoff drops singular values above rounding noise; pass a dense A"
    )


def _like_first(call: Call) -> Sequence[tuple[tuple[int, ...], Any]]:
    return [(tuple(call.operands[0].shape), call.operands[0].dtype)]


# It also takes the operand that it is a gradient in, so that a second derivative meets it.
_APPLY = Primitive(
    "hermitian_map",
    lambda call: [behind(call.settings[0])(call.backend.constant(call.operands[0]))],
    _like_first,
    _refuse,
    _refuse,
)
_OF_VARIATION = Primitive(
    "map_of_variation",
    lambda call: [call.backend.xp.zeros_like(call.operands[0])],
    _like_first,
    _refuse,
    lambda call, bars, _: call.backend.apply(_APPLY, [*bars, *call.operands], call.settings),
)


def _of_variation(hermitian_map: Callable[[Array], Array], y: Array) -> Array:
    """The map's value on variation(y), which costs nothing until the backward pass."""
    return backend_of(y).apply(_OF_VARIATION, [y], (Handle(hermitian_map),))[0]


def _inverse_gram(solver: Solver, times: int = 1) -> Callable[[Array], Array]:
    def apply(s: Array) -> Array:
        xp = backend_of(s).xp
        if solver.P.is_cut:
            _refuse()
        finite = xp.all(xp.isfinite(s), axis=0)
        s = xp.where(finite, s, xp.zeros_like(s))
        for _ in range(times):
            s = solver.gram(s)[0]
        return xp.where(finite, s, s * math.nan)

    return apply


def _tall_change(solver: Solver, M: Tall, B: Array, weights: Array, ridge: Array) -> Array:
    """dx = S d(M'W (B - M x) - ridge x) + Pi dM' W M S x, for M without the weights."""
    x, S = solver.x, _inverse_gram(solver)
    change = _of_variation(S, M.adjoint_times(times_weights(B - M.times(x), weights)) - ridge * x)
    if solver.P.kept is None:
        return change
    dual = weigh_rows(solver.gram(x)[1], roots_of(weights))
    return change + _of_variation(
        solver.P.dropped_part, M.adjoint_times(backend_of(x).constant(dual))
    )


def _wide_change(solver: Solver, T: Tall, B: Array, ridge: Array) -> Array:
    """dx for x = T S B, where T holds the roots of the weights and B is weighted."""
    y = solver.dual
    x = T.times(y)
    dy = _of_variation(_inverse_gram(solver), B - T.adjoint_times(x) - ridge * y)
    if solver.P.kept is not None:
        lost = T.times(solver.P.dropped_part(backend_of(B).constant(B)))
        dy = dy + _of_variation(_inverse_gram(solver, 2), T.adjoint_times(lost))
    return variation(x) + T.times(dy)


def _through_zero_weights(solver: Solver, M: Tall, B: Array, weights: Array) -> Array:
    """What roots hide in a wide system under a ridge: (M'WM + ridge)^-1 M' dW r at zero weights."""
    T, S = solver.T, _inverse_gram(solver)
    pull = M.times(times_weights(B - M.adjoint_times(solver.x), weights * (weights == 0)))
    return _of_variation(lambda v: (v - T.times(S(T.adjoint_times(v)))) / solver.P.ridge, pull)


def _inverse_column_norms(A: Operand, roots: Array) -> Array:
    T, xp = Tall(A, roots), A.backend.xp
    if T.flipped:
        parts = xp.stack([norm(T.times(block), -1) for block in T.blocks()], axis=-1)
        norms = norm(parts, -1)
    else:
        norms = xp.concat([norm(T.times(block), -2) for block in T.blocks()])
    return 1 / xp.where(norms == 0, xp.ones_like(norms), norms)


def _solve(
    A: Operand, B: Array, weights: Array, options: Filter, equilibrate: bool, stream: Stream
) -> tuple[Array, Array, int]:
    """The solution for a finite B (m, k), the residuals and the rank."""
    backend, roots, scales = A.backend, roots_of(weights), None
    ridge = 0.0 if options.ridge is None else options.ridge
    if equilibrate and not bool(ridge > 0):
        scales = _inverse_column_norms(A, roots)
    elif equilibrate and options.has_cutoff:
        raise ValueError("equilibrate with both a ridge and a cutoff needs a dense A")

    def constant(x: Array) -> Array:
        return x if x is None else backend.constant(x)

    T, WB = Tall(A.constant(), constant(roots), constant(scales)), weigh_rows(B, roots)
    try:
        solver = Solver(T, Filter(*map(constant, options)), stream, constant(WB), may_cut=True)
    except NotFinite:
        x = A.adjoint_times(B) * math.nan
        return x, real_inner(x, x, -2), -1
    x, plain = solver.x, Tall(A, None, scales)
    inputs = [A.times(x[:, :1]), B, weights, options.ridge]
    if not any(backend.is_differentiated(v) for v in inputs if v is not None):
        return times_weights(x, scales), real_inner(solver.r, solver.r, -2), solver.rank
    if not T.flipped:
        x = x + _tall_change(solver, plain, B, weights, ridge)
    else:
        x = x + _wide_change(solver, Tall(A, roots, scales), WB, ridge)
        if weights is not None and bool(ridge > 0):
            x = x + _through_zero_weights(solver, plain, B, weights)
    x = times_weights(x, scales)
    r = B - A.times(x)
    return x, real_inner(times_weights(r, weights), r, -2), solver.rank


def solve_batch(
    A: Operand,
    B: Array,
    weights: Any,
    dtype: Any,
    *,
    equilibrate: bool,
    seed: int | None,
    check_finite: bool,
    **given: Any,
) -> tuple[Array, Array, Array]:
    """What lstsq returns. The items of a batch of B become the columns of one system."""
    backend, xp, (m, n) = A.backend, A.backend.xp, A.shape
    if not backend.is_concrete(B):
        _refuse()
    B, vector = _arguments.right_sides(B, A)
    options, weights = _arguments.read_filter(B, **given), _arguments.row_weights(weights, A, B)
    if any(_arguments.batch_shapes(options).values()) or (weights is not None and weights.ndim > 1):
        raise ValueError("weights and options cannot be batched unless A is dense; loop over them")
    *batch, _, k = B.shape
    finite = xp.isfinite(B)
    sound = finite if weights is None else finite | (weights == 0)[:, None]
    B = xp.reshape(xp.moveaxis(xp.where(finite, B, xp.zeros_like(B)), -2, 0), (m, -1))
    with backend.quietly():
        x, residuals, rank = _solve(
            A, B, weights, options, equilibrate, _arguments.stream_for(seed)
        )
    ranks = backend.full(batch, rank, B, xp.int64)
    ranks = xp.where(xp.all(sound, axis=(-2, -1)), ranks, -xp.ones_like(ranks))
    if check_finite:
        _arguments.raise_for_failed_item(ranks, "A, B or weights")
    one = backend.full(ranks.shape, 1, residuals)
    flags = xp.where(ranks < 0, one * math.nan, one)[..., None]
    x = backend.cast(xp.moveaxis(xp.reshape(x, (n, *batch, k)), 0, -2) * flags[..., None], dtype)
    residuals = backend.cast(xp.reshape(residuals, (*batch, k)) * flags, backend.real_dtype(dtype))
    return (x[..., 0], residuals[..., 0], ranks) if vector else (x, residuals, ranks)
