"""The decompositions, what a library offers in their place, and errors that ignore signs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import Array, HostArray, adjoint, from_lower_triangle
from torchsketch.bench._references import checked, error_against
from torchsketch.linalg import eigh, nearest_orthogonal, null_vector, qr, svd


class Decomposition(NamedTuple):
    ours: Callable[[Array], Any]
    peer_name: str
    #: Takes a library's `linalg`, and the matrices.
    peer: Callable[[Any, Array], Any]
    #: Takes the first matrices in double precision, and a result.
    error: Callable[[HostArray, Any], float]


def _thin_svd(linalg: Any, A: Array) -> Any:
    return linalg.svd(A, full_matrices=False)


def _last_right_vector(linalg: Any, A: Array) -> Any:
    last = linalg.svd(A, full_matrices=A.shape[-2] < A.shape[-1])[2][..., -1, :]
    return last.conj()


def _polar_factor(linalg: Any, A: Array) -> Any:
    U, _, Vh = _thin_svd(linalg, A)
    return U @ Vh


def _error_of_product(A: HostArray, Q: HostArray, rest: HostArray) -> float:
    """The larger of the errors in A = Q rest and in Q'Q = I."""
    identity = np.eye(Q.shape[-1])
    errors = error_against(lambda: A)(Q @ rest), error_against(lambda: identity)(adjoint(Q) @ Q)
    return float(np.max(errors))


def _svd_error(A: HostArray, result: Any) -> float:
    U, S, Vh = result
    return _error_of_product(A, checked(U), checked(S[..., None]) * checked(Vh))


def _eigh_error(A: HostArray, result: Any) -> float:
    values, V = checked(result[0][..., None]), checked(result[1])
    return _error_of_product(np.asarray(from_lower_triangle(A)), V, values * adjoint(V))


def _qr_error(A: HostArray, result: Any) -> float:
    return _error_of_product(A, *map(checked, result))


def _null_vector_error(A: HostArray, x: Any) -> float:
    """How far |Ax| is from the least that it can be, relative to |A|."""
    sigma = np.linalg.svd(A, compute_uv=False)
    least = sigma[..., -1] * (A.shape[-2] >= A.shape[-1])
    excess = np.linalg.norm(A @ checked(x[..., None]), axis=(-2, -1)) - least
    return float(np.max(np.abs(excess) / np.where(sigma[..., 0] == 0, 1, sigma[..., 0])))


def _polar_error(A: HostArray, Q: Any) -> float:
    """The factor of a deficient A is not unique, but A = Q (A'A)^1/2 holds for each."""
    Q = checked(Q)
    if A.shape[-2] < A.shape[-1]:
        A, Q = A.swapaxes(-1, -2), Q.swapaxes(-1, -2)
    _, sigma, Vh = _thin_svd(np.linalg, A)
    return _error_of_product(A, Q, adjoint(Vh) @ (sigma[..., None] * Vh))


DECOMPOSITIONS = {
    "svd": Decomposition(svd, "svd", _thin_svd, _svd_error),
    "eigh": Decomposition(eigh, "eigh", lambda linalg, A: linalg.eigh(A), _eigh_error),
    "qr": Decomposition(qr, "qr", lambda linalg, A: linalg.qr(A), _qr_error),
    "null-vector": Decomposition(null_vector, "svd", _last_right_vector, _null_vector_error),
    "nearest-orthogonal": Decomposition(nearest_orthogonal, "svd", _polar_factor, _polar_error),
}
