"""Derivatives where the cutoff drops singular values that are not noise.

The rule for constant rank couples the kept directions to the dropped ones by
K(dH) = S^2 dH Pi + Pi dH S^2. Across a real cut, K is instead made of the divided differences of
g(s^2) = 1 / (s^2 + ridge) or 0. That is exact to first order, and asking for more raises.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from torchsketch._core import (
    NOISE_EPS,
    Array,
    Arrays,
    Call,
    Filter,
    Layouts,
    Primitive,
    adjoint,
    matmul,
    namespace,
    roots_of,
    weigh_rows,
)
from torchsketch.linalg.solvers import Scaled


class _Settings(NamedTuple):
    single: bool = False


def _find_truncation(call: Call) -> Arrays:
    xp, (T, weights, ridge, rtol, atol) = call.backend.xp, call.operands
    problem = Scaled(
        weigh_rows(T, roots_of(weights)), Filter(ridge, rtol, atol, call.settings.single)
    )
    cutoff, (_, sigma, Vh) = problem.cutoff, call.backend.svd(problem.T)
    kept, gains = cutoff.keeps(sigma), cutoff.gram_gains(sigma)
    rows, columns = sigma[..., :, None], sigma[..., None, :]
    across = kept[..., :, None] != kept[..., None, :]
    gaps = xp.where(across, (rows - columns) * (rows + columns), xp.ones_like(rows))
    differences = (gains[..., :, None] - gains[..., None, :]) / gaps * across
    matters = (sigma > NOISE_EPS * problem.eps * sigma[..., :1]) | (cutoff.ridge > 0)[..., None]
    active = xp.any(~kept & matters, axis=-1) & xp.any(kept, axis=-1)
    return adjoint(Vh), differences * problem.scale[..., None, None] ** 4, active


def _refuse(call: Call) -> Arrays:
    if bool(call.backend.xp.any(call.operands[0])):
        raise NotImplementedError(
            "second derivatives are not implemented where the cutoff drops singular values that "
            "are above rounding noise, or drops any under a ridge; lower rtol and atol, or use "
            "a ridge without them"
        )
    return [call.backend.full(call.operands[0].shape, 0, call.operands[1])]


def _no_derivative(call: Call, *_: Any) -> Arrays:
    return [None] * len(call.operands)


_REFUSE = Primitive(
    "refuse",
    _refuse,
    lambda call: [(tuple(call.operands[0].shape), call.operands[1].dtype)],
    lambda call, tangents: [None],
    _no_derivative,
    item_axes=0,
)


def _zero_or_refuse(call: Call) -> Array:
    """Return zero for each item, from an operation that raises if any of them is truncated."""
    _, differences, active = call.outputs
    return _REFUSE((active, call.backend.constant(differences)))[0]


def _truncation_jvp(call: Call, tangents: Arrays) -> Arrays:
    xp, differences = call.backend.xp, call.outputs[1]
    return None, xp.zeros_like(differences) + _zero_or_refuse(call)[..., None, None], None


def _truncation_vjp(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
    xp, zero = call.backend.xp, _zero_or_refuse(call)
    return [
        xp.zeros_like(x) + zero[(..., *[None] * (x.ndim - zero.ndim))] if needed else None
        for x, needed in zip(call.operands, needs, strict=True)
    ]


def _describe_truncation(call: Call) -> Layouts:
    T, backend = call.operands[0], call.backend
    square = (*T.shape[:-2], T.shape[-1], T.shape[-1])
    return [
        (square, T.dtype),
        (square, backend.real_dtype(T.dtype)),
        (square[:-2], backend.xp.bool),
    ]


#: Takes T, the weights and the options. Gives the fields of a Truncation.
_CUT = Primitive(
    "cut",
    _find_truncation,
    _describe_truncation,
    _truncation_jvp,
    _truncation_vjp,
    settings=_Settings,
)


class Truncation(NamedTuple):
    """The operator K of the items where the constant-rank rule does not hold."""

    V: Array
    differences: Array
    active: Array

    def couple(self, E: Array) -> Array:
        V = self.V
        return matmul(V, self.differences * matmul(adjoint(V), E, V), adjoint(V))

    def choose(self, where_cut: Array, elsewhere: Array) -> Array:
        return namespace(self.V).where(self.active[..., None, None], where_cut, elsewhere)


def find_truncation(T: Array, weights: Array | None, options: Filter) -> Truncation:
    return Truncation(*_CUT((T, weights, *options.arrays()), _Settings(options.single)))
