"""The decompositions as primitives: their values, and their derivatives from the rules."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from torchsketch._core import (
    Array,
    Arrays,
    Call,
    Layouts,
    Primitive,
    adjoint,
    identity,
    replaced,
)
from torchsketch.backends.native import Factoring
from torchsketch.linalg._factor_values import by_kernel, factor, route_of
from torchsketch.linalg._route import Route
from torchsketch.linalg.decompositions import (
    Ties,
    eigh_jvp,
    eigh_vjp,
    null_jvp,
    null_vjp,
    polar_jvp,
    polar_vjp,
    qr_jvp,
    qr_vjp,
    svd_jvp,
    svd_vjp,
    value_errors,
)


class FactorSettings(NamedTuple):
    #: As in FactorRequest. What it adds to a polar factor or a null vector has no derivatives.
    is_whole: bool = True
    #: Of a polar factor.
    proper: bool = False
    #: Lets the bits depend on the size of the batch, as those of the products around it do anyway.
    by_batch: bool = False
    #: Of an SVD or eigenvectors: a derivative that a tie leaves unknown is NaN, and not finite.
    flags_ties: bool = False


def _describe(kind: Factoring, call: Call) -> Layouts:
    A, real = call.operands[0], call.backend.real_dtype(call.operands[0].dtype)
    *batch, m, n = A.shape
    V, is_whole = ((*batch, n, n), A.dtype), call.settings.is_whole
    if kind is Factoring.EIGH:
        return [((*batch, n), real), V]
    if kind in (Factoring.POLAR, Factoring.NULL_VECTOR):
        result = tuple(A.shape) if kind is Factoring.POLAR else (*batch, n), A.dtype
        return [result, V, ((*batch, n), real)] if is_whole else [result]
    k = call.backend.smaller_size(m, n)
    left, values, right = ((*batch, m, k), A.dtype), ((*batch, k), real), ((*batch, k, n), A.dtype)
    return (
        [left, right] if kind is Factoring.QR else [left, values, right] if is_whole else [values]
    )


def _of_empty(kind: Factoring, call: Call) -> Arrays:
    """Only a null vector has entries then. Any will do, and this is that of a zero matrix."""
    backend, A = call.backend, call.operands[0]
    zeros = [backend.full(shape, 0, A, dtype) for shape, dtype in _describe(kind, call)]
    if kind is Factoring.NULL_VECTOR:
        eye = identity(A.shape[-1], A)
        zeros[:2] = [x + part for x, part in zip(zeros, (eye[-1, :], eye), strict=False)]
    return zeros


def _forward(kind: Factoring, call: Call) -> Arrays:
    if 0 in call.operands[0].shape:
        return _of_empty(kind, call)
    is_whole, proper, by_batch, _ = call.settings
    return factor(
        Factoring.ROTATION if proper else kind, call.operands, bool(is_whole), bool(by_batch)
    )


def _whole(primitive: Primitive, call: Call) -> Arrays:
    """The outputs, with those that the forward pass left out."""
    if call.settings.is_whole:
        return call.outputs
    return primitive(call.operands, replaced(call.settings, is_whole=True))


def _ties(call: Call) -> Ties:
    """Takes a call that gave U, S and Vh, or eigenvalues and eigenvectors."""
    if len(call.outputs) == 2:
        values, V = call.outputs
        return Ties(values, value_errors(values, V, V, are_squares=True), zero_ties=False)
    U, S, Vh = call.outputs
    return Ties(S, value_errors(S, U, adjoint(Vh)), zero_ties=U.shape[-2] != Vh.shape[-1])


def _flagged_tangents(call: Call, tangents: Arrays) -> Arrays:
    """Forward mode cannot see the loss, so every tied vector has a tangent of NaN."""
    if not call.settings.flags_ties:
        return tangents
    flags = _ties(call).nan_for_vectors(tangents[-2])
    if len(tangents) == 2:
        return tangents[0], tangents[1] + flags
    return tangents[0] + flags, tangents[1], tangents[2] + call.backend.transpose(flags)


def _flagged_gradients(call: Call, cotangents: Arrays, gradients: Arrays) -> Arrays:
    if not call.settings.flags_ties:
        return gradients
    *U_bar, values_bar, V_bar = cotangents
    if U_bar and V_bar is not None:
        V_bar = call.backend.transpose(V_bar)
    vector_bars = [x for x in (*U_bar, V_bar) if x is not None]
    if values_bar is None or not vector_bars:
        return gradients
    stacked = adjoint(call.backend.side_by_side([adjoint(x) for x in vector_bars]))
    return [gradients[0] + _ties(call).nan_if_unknown(values_bar, stacked)]


def _primitive(
    name: str,
    kind: Factoring,
    jvp: Callable[..., Arrays],
    vjp: Callable[..., Arrays],
    real_vjp: Callable[..., Arrays | None],
) -> Primitive:
    """`real_vjp` is the real backward pass, and gives None where no kernel serves."""

    def tangents(call: Call, given: Arrays) -> Arrays:
        if 0 in call.operands[0].shape:
            return [None] * len(call.outputs)
        return _flagged_tangents(call, jvp(call, given))

    def gradients(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
        if 0 in call.operands[0].shape:
            return [x if x is None else call.backend.xp.zeros_like(x) for x in call.operands]
        return _flagged_gradients(call, cotangents, vjp(call, cotangents))

    def fused(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays:
        serves = call.settings.is_whole and not call.backend.is_complex(call.operands[0])
        found = real_vjp(call, cotangents, needs) if serves else None
        if not found:
            return gradients(call, cotangents, needs)
        return _flagged_gradients(call, cotangents, found)

    def stays_on_device(call: Call) -> bool:
        A = call.operands[0]
        return (
            all(type(x) is int for x in A.shape[-2:])
            and route_of(kind, A, "cuda") is not Route.HOUSEHOLDER
        )

    return Primitive(
        name,
        partial(_forward, kind),
        partial(_describe, kind),
        tangents,
        gradients,
        fused,
        FactorSettings,
        stays_on_device=stays_on_device,
    )


# The SVD


def _svd_jvp(call: Call, tangents: Arrays) -> Arrays:
    found = svd_jvp(_whole(SVD, call), tangents[0])
    return found if call.settings.is_whole else found[1:2]


def _svd_vjp(call: Call, cotangents: Arrays) -> Arrays:
    return [
        svd_vjp(
            _whole(SVD, call), cotangents if call.settings.is_whole else (None, *cotangents, None)
        )
    ]


def _svd_vjp_by_kernel(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays | None:
    (U, S, Vh), (U_bar, S_bar, Vh_bar), flip = call.outputs, cotangents, call.backend.transpose
    left, right = (U, U_bar), (flip(Vh), Vh_bar if Vh_bar is None else flip(Vh_bar))
    if U.shape[-2] >= Vh.shape[-1]:
        return by_kernel(Factoring.SVD_GRADIENT, (*left, None, *right, S, S_bar), False)
    found = by_kernel(Factoring.SVD_GRADIENT, (*right, None, *left, S, S_bar), False)
    return found and [flip(found[0])]


#: Takes A. Gives U, S and Vh, or only S.
SVD: Primitive = _primitive("svd", Factoring.SVD, _svd_jvp, _svd_vjp, _svd_vjp_by_kernel)


# QR and eigenvectors


def _qr_vjp_by_kernel(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays | None:
    (Q, R), (Q_bar, R_bar) = call.outputs, cotangents
    if R.shape[-2] < R.shape[-1]:  # No kernel takes a wide matrix.
        return None
    return by_kernel(Factoring.QR_GRADIENT, (Q, Q_bar, None, R, R_bar), False)


def _eigh_vjp_by_kernel(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays | None:
    (values, V), (values_bar, V_bar) = call.outputs, cotangents
    return by_kernel(Factoring.EIGH_GRADIENT, (V, None, None, V, V_bar, values, values_bar), False)


#: Takes A. Gives Q and R.
QR = _primitive(
    "qr",
    Factoring.QR,
    lambda call, tangents: qr_jvp(call.outputs, tangents[0]),
    lambda call, cotangents: [qr_vjp(call.outputs, cotangents)],
    _qr_vjp_by_kernel,
)
#: Takes A. Gives the eigenvalues and the eigenvectors.
EIGH = _primitive(
    "eigh",
    Factoring.EIGH,
    lambda call, tangents: eigh_jvp(call.outputs, tangents[0]),
    lambda call, cotangents: [eigh_vjp(call.outputs, cotangents)],
    _eigh_vjp_by_kernel,
)


# The polar factor and the null vector


def _first_only(call: Call, tangent: Array) -> Arrays:
    return [tangent, *[None] * (len(call.outputs) - 1)]


def _polar_vjp(call: Call, cotangents: Arrays) -> Arrays:
    Q_bar = cotangents[0]
    return [Q_bar if Q_bar is None else polar_vjp(call.operands[0], _whole(POLAR, call), Q_bar)]


def _polar_vjp_by_kernel(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays | None:
    Q, V, values = call.outputs
    return by_kernel(Factoring.POLAR_GRADIENT, (Q, cotangents[0], None, V, None, values), False)


#: Takes an A that is not wide. Gives its polar factor, and perhaps V and the values.
POLAR: Primitive = _primitive(
    "polar",
    Factoring.POLAR,
    lambda call, tangents: _first_only(
        call, polar_jvp(call.operands[0], _whole(POLAR, call), tangents[0])
    ),
    _polar_vjp,
    _polar_vjp_by_kernel,
)


def _null_jvp(call: Call, tangents: Arrays) -> Arrays:
    A, weights = call.operands
    return _first_only(call, null_jvp(A, weights, _whole(NULL_VECTOR, call), *tangents))


def _null_vjp(call: Call, cotangents: Arrays) -> Arrays:
    (A, weights), x_bar = call.operands, cotangents[0]
    return (None, None) if x_bar is None else null_vjp(A, weights, _whole(NULL_VECTOR, call), x_bar)


def _null_vjp_by_kernel(call: Call, cotangents: Arrays, needs: Sequence[bool]) -> Arrays | None:
    (A, weights), (_, V, values) = call.operands, call.outputs
    found = by_kernel(
        Factoring.NULL_GRADIENT, (A, None, weights, V, None, values, cotangents[0]), needs[1]
    )
    return found and [*found, None][:2]


#: Takes A and the weights. Gives the null vector, and perhaps V and the values.
NULL_VECTOR: Primitive = _primitive(
    "null_vector", Factoring.NULL_VECTOR, _null_jvp, _null_vjp, _null_vjp_by_kernel
)
