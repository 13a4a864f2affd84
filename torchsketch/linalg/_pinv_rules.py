"""The pseudoinverse as a primitive: its derivative rules. The notation is that of _gram.py."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchsketch.backends import Array, Call, Primitive, adjoint, adjoint_times, identity, matmul
from torchsketch.linalg import _kernels
from torchsketch.linalg._arguments import raise_for_failed_item
from torchsketch.linalg._cutoff import Filter
from torchsketch.linalg._gram import find_cut, hermitian_sum, inverse_gram, real_inner, total
from torchsketch.linalg._portable import balance
from torchsketch.linalg._solve import invert


class Linearization:
    """The derivative of A -> A^+, worked out on the tall one of A and A', at unit scale."""

    def __init__(self, A: Array, X: Array, rank: Array, options: Filter) -> None:
        self._wide = A.shape[-2] < A.shape[-1]
        scale = balance(A, options.ridge)
        options, self._scale = options.scaled(scale), scale[..., None, None]
        T, X = self._tall(A) * self._scale, self._tall(X) / self._scale
        self._T, self._X = T, X
        if options.ridge is None:
            deficient = (rank < T.shape[-1])[..., None, None]
            self._S = matmul(X, adjoint(X))
            self._Pi = (identity(T.shape[-1], T) - matmul(X, T)) * deficient
        else:
            self._S, self._Pi = inverse_gram(T, None, options)
        self._cut = find_cut(T, None, options, rank, self._Pi)

    def _tall(self, x: Array) -> Array:
        return adjoint(x) if self._wide else x

    def along(self, dA: Array) -> Array:
        """dX' for a change dA. This map is its own adjoint, so it serves both modes.

        dX' = (dT - T X dT) S - X' dT' X' + T K(dH), with no product as large as rows x rows.
        """
        T, X, dT = self._T, self._X, self._tall(dA) * self._scale
        turn = matmul(X, dT)
        change = matmul(dT - matmul(T, turn), self._S) - adjoint(matmul(turn, X))
        coupling = adjoint_times(X, matmul(turn, self._Pi))
        if self._cut is not None:
            across = matmul(T, self._cut.couple(hermitian_sum(adjoint_times(T, dT))))
            coupling = self._cut.choose(across, coupling)
        return self._tall(change + coupling) * self._scale

    def along_ridge(self) -> Array:
        """dX / dridge = -S X."""
        return self._tall(-matmul(self._S, self._X)) * self._scale * self._scale * self._scale


def _forward(call: Call) -> Sequence[Array]:
    A, *options = call.operands
    outputs = invert(A, Filter(*options))
    if call.settings[0]:
        raise_for_failed_item(outputs[1], "A")
    return outputs


def _describe(call: Call) -> Sequence[tuple[tuple[int, ...], Any]]:
    A = call.operands[0]
    *batch, m, n = A.shape
    return [((*batch, n, m), A.dtype), (tuple(batch), call.backend.xp.int64)]


def _linearize(call: Call) -> Linearization:
    (A, *options), (X, rank) = call.operands, call.outputs
    return Linearization(A, X, rank, Filter(*options))


def tangent(derivative: Linearization, dA: Array, dridge: Array) -> Array:
    return total(
        None if dA is None else adjoint(derivative.along(dA)),
        None if dridge is None else derivative.along_ridge() * dridge[..., None, None],
    )


def _jvp(call: Call, tangents: Sequence[Array]) -> Sequence[Array]:
    return tangent(_linearize(call), tangents[0], tangents[1]), None


def _vjp(call: Call, cotangents: Sequence[Array], needs: Sequence[bool]) -> Sequence[Array]:
    derivative, X_bar = _linearize(call), cotangents[0]
    return (
        derivative.along(adjoint(X_bar)) if needs[0] else None,
        real_inner(derivative.along_ridge(), X_bar) if needs[1] else None,
        None,
        None,
    )


def _fused_vjp(
    call: Call, cotangents: Sequence[Array], needs: Sequence[bool]
) -> Sequence[Array] | None:
    A, *options = call.operands
    wanted = (needs[0], False, False, needs[1])
    found = _kernels.gradients(call.backend, (A, None, None, *options), cotangents[0], wanted)
    return found and (found[0], found[3], None, None)


#: Takes A and the fields of a Filter, and the setting check_finite. Gives X and the rank.
PINV = Primitive("pinv", _forward, _describe, _jvp, _vjp, _fused_vjp)
