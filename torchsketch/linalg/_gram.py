"""The inverse Gram matrix, in which the derivative rules of pinv and lstsq are written.

For a tall T and weights W, let H = T'WT. Then S = (H + ridge)^+ under the cutoff, and Pi projects
on the directions that were dropped. Both come from a QR factorization, never from H. Their own
derivatives are again made of S and Pi, so every order follows. At constant rank,

    dS = -S dH S + K(dH),    K(E) = S^2 E Pi + Pi E S^2,    dPi = -(S dH Pi + Pi dH S).

If the cutoff drops singular values that are not noise, K is instead made of the divided
differences of g(s^2) = 1 / (s^2 + ridge) or 0 across the cut. That is exact to first order, and
asking for more raises.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from torchsketch.backends import (
    Array,
    Call,
    Primitive,
    adjoint,
    adjoint_times,
    backend_of,
    identity,
    matmul,
    namespace,
    norm,
)
from torchsketch.linalg._cutoff import NOISE_EPS, Filter
from torchsketch.linalg._portable import Problem, weigh_rows
from torchsketch.linalg._solve import invert


def total(*terms: Array) -> Array:
    """The sum of the terms that are not None, or None."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def hermitian_sum(E: Array) -> Array:
    return E + adjoint(E)


def real_inner(A: Array, B: Array, axis: int | tuple[int, ...] = (-2, -1)) -> Array:
    """Re sum(conj(A) * B)."""
    backend = backend_of(A)
    xp = backend.xp
    return xp.sum(xp.real(xp.conj(A) * B) if backend.is_complex(A) else A * B, axis=axis)


def times_weights(x: Array, weights: Array) -> Array:
    return x if weights is None else x * weights[..., None]


def gram_tangent(T: Array, weights: Array, dT: Array, dweights: Array) -> Array:
    """dH, or None if it is zero."""
    return total(
        None if dT is None else hermitian_sum(adjoint_times(times_weights(T, weights), dT)),
        None if dweights is None else adjoint_times(T, times_weights(T, dweights)),
    )


def _rooted(call: Call) -> tuple[Array, Filter]:
    T, weights, *options = call.operands
    return weigh_rows(T, None if weights is None else namespace(T).sqrt(weights)), Filter(*options)


def _spectrum(T: Array, options: Filter) -> tuple[Problem, Array, Array]:
    problem = Problem(T, options)
    _, sigma, Vh = backend_of(T).svd(problem.T)
    return problem, sigma, adjoint(Vh)


def _invert_gram(call: Call) -> Sequence[Array]:
    T, options = _rooted(call)
    xp, size = call.backend.xp, T.shape[-1]
    eye = identity(size, T)
    if options.ridge is not None and options.has_cutoff:
        problem, sigma, V = _spectrum(T, options)
        gains = problem.options.gram_gains(sigma) * problem.scale[..., None] ** 2
        dropped = ~problem.options.keeps(sigma) & (options.ridge == 0)[..., None]
        S, Pi = (matmul(V * x[..., None, :], adjoint(V)) for x in (gains, dropped))
        return problem.flag(S), Pi
    if options.ridge is not None:
        top = xp.sqrt(options.ridge)[..., None, None] * eye
        T, options = xp.concat([top, T], axis=-2), Filter(rtol=options.completed(T).rtol)
    X, rank = invert(T, options)
    return matmul(X, adjoint(X)), (eye - matmul(X, T)) * (rank < size)[..., None, None]


def _gram_jvp(call: Call, tangents: Sequence[Array]) -> Sequence[Array]:
    (T, weights, *_), (S, Pi), (dT, dweights, dridge, *_) = call.operands, call.outputs, tangents
    dH = gram_tangent(T, weights, dT, dweights)
    dS = None if dridge is None else -matmul(S, S) * dridge[..., None, None]
    if dH is None:
        return dS, None
    turn = matmul(S, dH, Pi)
    return total(dS, hermitian_sum(matmul(S, turn)) - matmul(S, dH, S)), -hermitian_sum(turn)


def _gram_vjp(call: Call, cotangents: Sequence[Array], needs: Sequence[bool]) -> Sequence[Array]:
    (T, weights, *_), (S, Pi) = call.operands, call.outputs
    xp = call.backend.xp
    S_bar, Pi_bar = (xp.zeros_like(S) if x is None else hermitian_sum(x) for x in cotangents)
    direct = matmul(S, S_bar, S)
    TH_bar = matmul(T, hermitian_sum(matmul(S, matmul(S, S_bar) - Pi_bar, Pi)) - direct)
    return (
        times_weights(TH_bar, weights) if needs[0] else None,
        real_inner(T, TH_bar, -1) / 2 if needs[1] else None,
        -real_inner(direct, identity(S.shape[-1], S)) / 2 if needs[2] else None,
        None,
        None,
    )


def _square(call: Call) -> tuple[tuple[int, ...], Any]:
    T = call.operands[0]
    return (*T.shape[:-2], T.shape[-1], T.shape[-1]), T.dtype


_GRAM = Primitive("gram", _invert_gram, lambda call: [_square(call)] * 2, _gram_jvp, _gram_vjp)


def inverse_gram(T: Array, weights: Array, options: Filter) -> Sequence[Array]:
    """S and Pi. Where there is a ridge, Pi is zero."""
    return backend_of(T).apply(_GRAM, (T, weights, *options))


def _find_cut(call: Call) -> Sequence[Array]:
    xp = call.backend.xp
    problem, sigma, V = _spectrum(*_rooted(call))
    kept, gains = problem.options.keeps(sigma), problem.options.gram_gains(sigma)
    rows, columns = sigma[..., :, None], sigma[..., None, :]
    across = kept[..., :, None] != kept[..., None, :]
    gaps = xp.where(across, (rows - columns) * (rows + columns), xp.ones_like(rows))
    differences = (gains[..., :, None] - gains[..., None, :]) / gaps * across
    noise = NOISE_EPS * call.backend.eps(V.dtype) * sigma[..., :1]
    matters = (sigma > noise) | (problem.options.ridge > 0)[..., None]
    active = xp.any(~kept & matters, axis=-1) & xp.any(kept, axis=-1)
    return V, differences * problem.scale[..., None, None] ** 4, active


def _refuse(call: Call) -> Sequence[Array]:
    if bool(call.backend.xp.any(call.operands[0])):
        raise NotImplementedError(
            "second derivatives are not implemented where the cutoff drops singular values that "
            "are above rounding noise, or drops any under a ridge; lower rtol and atol, or use "
            "a ridge without them"
        )
    return [call.backend.full(call.operands[0].shape, 0, call.operands[1])]


def _no_derivative(call: Call, *_: Any) -> Sequence[Array]:
    return [None] * len(call.operands)


_REFUSE = Primitive(
    "refuse",
    _refuse,
    lambda call: [(tuple(call.operands[0].shape), call.operands[1].dtype)],
    lambda call, tangents: [None],
    _no_derivative,
)


def _zero_or_refuse(call: Call) -> Array:
    """Zero for each item, from an operation that raises if any of them is cut."""
    _, differences, active = call.outputs
    return call.backend.apply(_REFUSE, (active, call.backend.constant(differences)))[0]


def _cut_jvp(call: Call, tangents: Sequence[Array]) -> Sequence[Array]:
    xp, differences = call.backend.xp, call.outputs[1]
    return None, xp.zeros_like(differences) + _zero_or_refuse(call)[..., None, None], None


def _cut_vjp(call: Call, cotangents: Sequence[Array], needs: Sequence[bool]) -> Sequence[Array]:
    xp, zero = call.backend.xp, _zero_or_refuse(call)
    return [
        xp.zeros_like(x) + zero[(..., *[None] * (x.ndim - zero.ndim))] if needed else None
        for x, needed in zip(call.operands, needs, strict=True)
    ]


def _describe_cut(call: Call) -> Sequence[tuple[tuple[int, ...], Any]]:
    shape, dtype = _square(call)
    return [
        (shape, dtype),
        (shape, call.backend.real_dtype(dtype)),
        (shape[:-2], call.backend.xp.bool),
    ]


_CUT = Primitive("cut", _find_cut, _describe_cut, _cut_jvp, _cut_vjp)


class Cut(NamedTuple):
    """The operator K of the items where the constant-rank rule does not hold."""

    V: Array
    differences: Array
    active: Array

    def couple(self, E: Array) -> Array:
        V = self.V
        return matmul(V, self.differences * matmul(adjoint(V), E, V), adjoint(V))

    def choose(self, where_cut: Array, elsewhere: Array) -> Array:
        return namespace(self.V).where(self.active[..., None, None], where_cut, elsewhere)


def find_cut(T: Array, weights: Array, options: Filter, rank: Array, Pi: Array) -> Cut | None:
    """None if nothing but noise can have been dropped."""
    backend, size = backend_of(T), T.shape[-1]
    if not options.has_cutoff and size <= NOISE_EPS:
        return None
    if backend.is_readable(rank):
        if not bool(backend.xp.any(rank < size)):
            return None
        if not options.has_cutoff and weights is None:
            noise = NOISE_EPS / 4 * backend.eps(T.dtype) * norm(T)
            if not bool(backend.xp.any(norm(matmul(T, Pi)) > noise)):
                return None
    return Cut(*backend.apply(_CUT, (T, weights, *options)))
