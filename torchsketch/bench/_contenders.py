"""For each task, our ways to do it and each library's own, with the error of a result."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchsketch.backends import Array, backend_of
from torchsketch.bench._cases import Case
from torchsketch.bench._platforms import Platform, Unavailable
from torchsketch.linalg import kernel_for, lstsq, pinv
from torchsketch.linalg._cutoff import default_rtol

# Errors are measured on this many items, as the float64 reference is slower than any contender.
_CHECKED_ITEMS = 64


class Contender(NamedTuple):
    name: str
    run: Callable[[], Any]
    #: The error of what `run` returned.
    error: Callable[[Any], float]
    #: What computes it, if it is ours; None for a peer.
    kernel: str | None = None


def gaussian(case: Case, seed: int, *shape: int) -> Array:
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((case.batch, *shape))
    if "complex" in case.dtype:
        values = values + 1j * rng.standard_normal(values.shape)
    return values


def matrices(case: Case) -> Array:
    """The case's input as a NumPy array. A batch of one has no batch axis."""
    if case.rank is None:
        A = gaussian(case, 0, case.rows, case.columns)
    else:
        A = gaussian(case, 0, case.rows, case.rank) @ gaussian(case, 1, case.rank, case.columns)
    return _rounded(case, A)


def _rounded(case: Case, x: Array) -> Array:
    return np.ascontiguousarray(x[0] if case.batch == 1 else x, case.dtype)


def _checked(x: Array) -> Array:
    """The first items on the host, in double precision."""
    x = backend_of(x).to_host(x[:_CHECKED_ITEMS] if x.ndim == 3 else x)
    return x.astype(np.result_type(x, np.float64))


def _error_against(reference: Callable[[], Array]) -> Callable[[Array], float]:
    """The worst item's relative Frobenius error. The reference is computed at first need."""
    known: list[Array] = []

    def error(result: Array) -> float:
        if not known:
            known.append(reference())
        size = np.linalg.norm(known[0], axis=(-2, -1))
        misfit = np.linalg.norm(_checked(result) - known[0], axis=(-2, -1))
        return float(np.max(misfit / np.where(size == 0, 1, size)))

    return error


def _reference_inverse(A: Array) -> Array:
    return np.linalg.pinv(_checked(A), default_rtol(A))


def _pinv(case: Case, platform: Platform) -> list[Contender]:
    host = matrices(case)
    A, error = platform.array(host), _error_against(partial(_reference_inverse, host))
    peer = f"{platform.library_name}.linalg.pinv"
    return [
        Contender("torchsketch.pinv", partial(pinv, A), error, kernel_for(A)),
        Contender(peer, partial(platform.library.linalg.pinv, A), error),
    ]


def _lstsq(case: Case, platform: Platform) -> list[Contender]:
    host, sides = matrices(case), _rounded(case, gaussian(case, 2, case.rows, 1))
    A, B, library = platform.array(host), platform.array(sides), platform.library
    error = _error_against(lambda: _reference_inverse(host) @ _checked(sides))
    peers: dict[str, Callable[[], Array]] = {}
    if platform.library_name == "torch":
        peers["torch.linalg.lstsq"] = lambda: library.linalg.lstsq(A, B).solution
        if platform.name == "torch-cpu":
            peers["torch.linalg.lstsq gels"] = lambda: library.linalg.lstsq(A, B, driver="gels")[0]
    elif case.batch == 1:
        peers[f"{platform.name}.linalg.lstsq"] = lambda: library.linalg.lstsq(A, B, rcond=None)[0]
    else:  # Its lstsq takes no batch.
        peers[f"{platform.name}.linalg.pinv @ B"] = lambda: library.linalg.pinv(A) @ B
    ours = Contender("torchsketch.lstsq", lambda: lstsq(A, B).solution, error, kernel_for(A, B))
    return [ours, *(Contender(name, run, error) for name, run in peers.items())]


def _backward(case: Case, platform: Platform) -> list[Contender]:
    if platform.library_name != "torch":
        raise Unavailable(f"{platform.name} has no gradients")
    torch, host = platform.library, matrices(case)
    cotangent = _rounded(case, gaussian(case, 3, case.columns, case.rows))

    def gradient(function: Callable[[Array], Array], A: Array, G: Array) -> Array:
        return torch.autograd.grad(function(A), A, G)[0]

    def reference() -> Array:
        A, G = torch.tensor(_checked(host), requires_grad=True), torch.tensor(_checked(cotangent))
        return gradient(partial(torch.linalg.pinv, rtol=default_rtol(host)), A, G).numpy(force=True)

    A, G = platform.array(host).requires_grad_(), platform.array(cotangent)
    error = _error_against(reference)
    return [
        Contender("torchsketch.pinv", partial(gradient, pinv, A, G), error, kernel_for(A)),
        Contender("torch.linalg.pinv", partial(gradient, torch.linalg.pinv, A, G), error),
    ]


TASKS = {"pinv": _pinv, "lstsq": _lstsq, "backward": _backward}


def contenders(case: Case, platform: Platform) -> list[Contender]:
    """Ours first. Raises Unavailable if the platform cannot do the task."""
    return TASKS[case.task](case, platform)
