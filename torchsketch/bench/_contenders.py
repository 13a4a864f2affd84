"""For each task, our ways to do it and each library's own, with the error of a result."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import Array, HostArray, adjoint, backend_of, default_rtol, require_memory
from torchsketch.bench import _inputs, _references
from torchsketch.bench._cases import Case
from torchsketch.bench._decompositions import DECOMPOSITIONS
from torchsketch.bench._formulas import formulas
from torchsketch.bench._platforms import Platform, Unavailable
from torchsketch.bench._references import checked, error_against
from torchsketch.graph import effective_resistance
from torchsketch.graph.structure import Graph
from torchsketch.linalg import can_shrink, kernel_for, lstsq, pinv
from torchsketch.native import instruction_set
from torchsketch.sketch import sketched_pinv

# A dense pseudoinverse of a larger Laplacian would take minutes.
_MOST_DENSE_NODES = 2500


class Contender(NamedTuple):
    name: str
    run: Callable[[], Any]
    #: The error of what `run` returned.
    error: Callable[[Any], float]
    #: What computes it, if it is ours; None for a peer.
    kernel: str | None = None
    sketched: bool = False


def _kernel_on(like: Any) -> str:
    """The kind of kernel that the device of this array has."""
    place = backend_of(like).place(like)
    if place == "cuda":
        return "portable" if kernel_for(like.reshape(-1)[:1, None].real) == "portable" else "cuda"
    return (place == "cpu" and instruction_set()) or "portable"


def _pinv(case: Case, platform: Platform) -> list[Contender]:
    A, library = platform.array(_inputs.matrices(case)), platform.library
    error = error_against(partial(_references.inverse, case))
    # NumPy's and CuPy's default cutoff inverts rounding noise, so they are given ours.
    cutoff = () if platform.library_name == "torch" else (default_rtol(A),)
    peer = partial(library.linalg.pinv, A, *cutoff)
    return [
        Contender("torchsketch.pinv", partial(pinv, A), error, kernel_for(A)),
        Contender(f"{platform.library_name}.linalg.pinv", peer, error),
    ]


def _lstsq(case: Case, platform: Platform) -> list[Contender]:
    rhs, linalg = _inputs.noise(case, case.rows, 1), platform.library.linalg
    A, B = platform.array(_inputs.matrices(case)), platform.array(rhs)
    error = error_against(lambda: _references.inverse(case) @ checked(rhs))
    peers: dict[str, Callable[[], Array]] = {}
    if platform.library_name == "torch":
        peers["torch.linalg.lstsq"] = lambda: linalg.lstsq(A, B).solution
        if platform.name == "torch-cpu":
            peers["torch.linalg.lstsq gels"] = lambda: linalg.lstsq(A, B, driver="gels").solution
    elif case.batch == 1:
        peers[f"{platform.name}.linalg.lstsq"] = lambda: linalg.lstsq(A, B, default_rtol(A))[0]
    else:  # Its lstsq takes no batch.
        peers[f"{platform.name}.linalg.pinv @ B"] = lambda: linalg.pinv(A, default_rtol(A)) @ B

    def direct() -> Array:
        return lstsq(A, B, method="direct").solution

    def sketched() -> Array:
        return lstsq(A, B, method="sketch").solution

    ours = [Contender("torchsketch.lstsq", direct, error, kernel_for(A, B))]
    if case.batch == 1 and case.columns >= 64 and can_shrink(case.rows, case.columns):
        ours.append(Contender("torchsketch.lstsq sketch", sketched, error, _kernel_on(A), True))
    return [*ours, *(Contender(name, run, error) for name, run in peers.items())]


def _by_hand(case: Case, platform: Platform) -> list[Contender]:
    """B is in the range of A, so that the problem itself has no cond^2 in its error."""
    host = _inputs.matrices(case)
    rhs = host @ _inputs.noise(case, case.columns, 1)
    A, B = platform.array(host), platform.array(rhs)
    error = error_against(lambda: _references.inverse(case) @ checked(rhs))
    ours = Contender("torchsketch.lstsq", lambda: lstsq(A, B).solution, error, kernel_for(A, B))
    return [ours, *(Contender(*x, error) for x in formulas(platform.library, A, B).items())]


def _backward(case: Case, platform: Platform) -> list[Contender]:
    if platform.library_name != "torch":
        raise Unavailable(f"{platform.name} has no gradients")
    torch, host = platform.library, _inputs.matrices(case)
    cotangent = _inputs.noise(case, case.columns, case.rows)

    def gradient(function: Callable[[Array], Array], A: Array, G: Array) -> Any:
        return torch.autograd.grad(function(A), A, G)[0]

    def reference() -> HostArray:
        A, G = torch.tensor(checked(host), requires_grad=True), torch.tensor(checked(cotangent))
        return gradient(partial(torch.linalg.pinv, rtol=default_rtol(host)), A, G).numpy(force=True)

    A, G = platform.array(host).requires_grad_(), platform.array(cotangent)
    error = error_against(reference)
    return [
        Contender("torchsketch.pinv", partial(gradient, pinv, A, G), error, kernel_for(A)),
        Contender("torch.linalg.pinv", partial(gradient, torch.linalg.pinv, A, G), error),
    ]


def _low_rank(case: Case, platform: Platform) -> list[Contender]:
    """Sketches are timed up to their factors, which is how they are used."""
    error = partial(_references.error_of_inverse, case)
    exact, peer = (x._replace(error=error) for x in _pinv(case, platform))
    A, size = platform.array(_inputs.matrices(case)), min(case.rows, case.columns)
    rank = size if case.rank is None else case.rank

    def error_of_factors(factors: Any) -> float:
        U, S, V = (x[..., :rank] for x in factors)
        return error(V / S[..., None, :] @ adjoint(U))

    run, kernel = partial(sketched_pinv, A, rank, seed=0), _kernel_on(A)
    ours = Contender("torchsketch.sketched_pinv", run, lambda X: error(X.to_dense()), kernel, True)
    if platform.library_name != "torch":
        return [exact, ours, peer]
    run = partial(platform.library.svd_lowrank, A, min(rank + 10, size), niter=0)
    return [exact, ours, peer, Contender("torch.svd_lowrank", run, error_of_factors, None, True)]


def _decomposition(case: Case, platform: Platform) -> list[Contender]:
    if case.task == "eigh" and case.rows != case.columns:
        raise Unavailable("eigh needs square matrices")
    host, task = _inputs.matrices(case), DECOMPOSITIONS[case.task]
    A, error = platform.array(host), partial(task.error, checked(host))
    peer = partial(task.peer, platform.library.linalg, A)
    return [
        Contender(f"torchsketch.{task.ours.__name__}", partial(task.ours, A), error, _kernel_on(A)),
        Contender(f"{platform.library_name}.linalg.{task.peer_name}", peer, error),
    ]


def _resistance(case: Case, platform: Platform) -> list[Contender]:
    """Every edge. Our times include making the graph; the peer's Laplacian is ready made."""
    if "complex" in case.dtype:
        raise Unavailable("conductances are real")
    g, error = _inputs.graph(case), partial(_references.resistance_error, case)
    edges, weights = g.edges, platform.array(g.weights.astype(case.dtype))

    def ours(probes: int | None) -> Array:
        made = Graph.from_edges(edges, weights, num_nodes=g.num_nodes)
        return effective_resistance(made, probes=probes, seed=0)

    host = "host" if instruction_set() else "portable"
    entrants = [Contender("torchsketch exact", partial(ours, None), error, host)]
    for probes in (32, 128, 512):
        name = f"torchsketch {probes} probes"
        entrants.append(Contender(name, partial(ours, probes), error, _kernel_on(weights), True))
    if g.num_nodes > _MOST_DENSE_NODES:
        return entrants
    L, (a, b) = (
        platform.array(g.laplacian().toarray().astype(case.dtype)),
        map(platform.array, edges.T),
    )
    options: dict[str, Any] = {} if platform.name == "cupy" else {"hermitian": True}

    def dense() -> Array:
        X = platform.library.linalg.pinv(L, rcond=default_rtol(L), **options)
        return X[a, a] + X[b, b] - 2 * X[a, b]

    return [*entrants, Contender(f"{platform.library_name}.linalg.pinv", dense, error)]


_TASKS = {
    "pinv": _pinv,
    "lstsq": _lstsq,
    "backward": _backward,
    "low-rank": _low_rank,
    "resistance": _resistance,
    "by-hand": _by_hand,
    **dict.fromkeys(DECOMPOSITIONS, _decomposition),
}


def contenders(case: Case, platform: Platform) -> list[Contender]:
    """Ours first. Raises Unavailable if the platform cannot do the task, or MemoryError."""
    if platform.name == "torch-mps" and case.dtype in ("float64", "complex128"):
        raise Unavailable("Apple GPUs have no double precision")
    # The system would end a process that takes too much, and with it the whole run.
    entries = case.batch * case.rows * case.columns
    if case.task == "backward":  # torch's gradient forms a square of the long side
        entries += case.batch * max(case.rows, case.columns) ** 2 // 4
    if case.task != "resistance" or case.data is None:
        size = entries * (
            1000 if case.task == "resistance" else 32 + 4 * np.dtype(case.dtype).itemsize
        )
        require_memory(size, "this case", "choose a smaller shape or batch")
    return _TASKS[case.task](case, platform)
