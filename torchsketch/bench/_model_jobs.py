"""The jobs of the GPU cost model, with the least bytes and operations that any method needs.

docs/gpu-model.md explains the model. Importing this imports torch.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

import torchsketch.bench._plain_formulas as plain
from torchsketch.graph import effective_resistance
from torchsketch.graph.structure import Graph
from torchsketch.linalg import eigh, lstsq, nearest_orthogonal, null_vector, pinv, qr, svd
from torchsketch.sketch import sparse_sign

# Inputs repeat this many distinct items or rows, which is quicker to make.
_DISTINCT = 10_000

Run = Callable[[], Any]


class Job(NamedTuple):
    name: str
    #: Makes the inputs, and gives the function whose call is counted.
    prepare: Callable[[], Run]
    #: Runs what a user of torch would write instead.
    plain: Run
    bytes: float
    operations: float
    #: The most that the derived time may be, over the bound.
    target: float | None
    pipe: str = "single"


def _repeated(x: torch.Tensor, count: int) -> torch.Tensor:
    return x.repeat(-(-count // len(x)), *[1] * (x.ndim - 1))[:count]


def _gaussian(count: int, *shape: int, dtype: torch.dtype = torch.float32) -> torch.Tensor:
    return _repeated(torch.randn(min(count, _DISTINCT), *shape, dtype=dtype), count)


def _backward(result: torch.Tensor, inputs: Any) -> Run:
    """A timing repeats it, so the graph is kept."""
    cotangent = torch.ones(result.shape, device=result.device)
    return partial(torch.autograd.grad, result, inputs, cotangent, retain_graph=True)


def _pinv(
    count: int,
    m: int,
    n: int,
    target: float | None,
    dtype: torch.dtype = torch.float32,
    rank: int | None = None,
    backward: bool = False,
) -> Job:
    """An inverse takes 2 n^3 operations, and a Gram matrix and its product with A' 3 m n^2."""

    def prepare() -> Run:
        A = _gaussian(count, m, n, dtype=dtype)
        if rank:
            A = (A[..., :rank].double() @ _gaussian(count, rank, n).double()).to(dtype)
        return _backward(pinv(A.requires_grad_()), A) if backward else partial(pinv, A)

    kind = "" if dtype == torch.float32 else f", {str(dtype)[6:]}"
    name = (
        f"pinv of {count:,} of {m}x{n}{kind}" + ", half rank" * bool(rank) + ", backward" * backward
    )
    operations = count * (2 if m == n else 3) * m * n * (rank or n) * (4 if dtype.is_complex else 1)
    size = (2 + backward) * count * m * n * dtype.itemsize
    theirs = plain.pseudoinverse_gradient if backward else plain.pseudoinverse
    pipe = "double" if dtype == torch.float64 else "single"
    return Job(name, prepare, partial(theirs, count, m, n, dtype), size, operations, target, pipe)


def _tall(m: int, n: int, condition: float, target: float, backward: bool = False) -> Job:
    """A'A takes m n (n + 1) operations. A backward pass reads A again, and writes as much."""

    def prepare() -> Run:
        U, V = (torch.linalg.qr(torch.randn(k, n, dtype=torch.float64)).Q for k in (_DISTINCT, n))
        sigma = condition ** -torch.linspace(0, 1, n, dtype=torch.float64)
        A, b = _repeated((U * sigma @ V).float(), m), _gaussian(m, 1)
        if not backward:
            return partial(lstsq, A, b)
        inputs = A.requires_grad_(), b.requires_grad_()
        return lambda: _backward(lstsq(*inputs).solution, inputs)()

    name = f"lstsq of {m:,}x{n}" + f", condition {condition:.0e}".replace("e+0", "e") * (
        condition > 10
    )
    size = 4 * m * (n + 1) * (3 if backward else 1)
    name += ", forward and backward" * backward
    theirs = partial(plain.normal_equations, m, n, backward)
    return Job(name, prepare, theirs, size, m * n * (n + 1), target)


def _one_matrix(m: int, n: int, count: int, target: float) -> Job:
    def prepare() -> Run:
        return partial(lstsq, torch.randn(m, n), _gaussian(count, m, 1))

    name = f"lstsq of one {m}x{n} with {count:,} B"
    theirs = partial(plain.one_matrix, m, n, count)
    return Job(name, prepare, theirs, 4 * count * (m + n + 1), 4 * count * m * n, target)


def _sketch(m: int, n: int, size: int, side: str, target: float) -> Job:
    """The side "right, wide" shrinks the long side of a row-major n x m."""
    dim = n if side == "right" else m

    def prepare() -> Run:
        A, S = _gaussian(m, n), sparse_sign(dim, size, seed=0)
        A = A.mT.contiguous() if side == "right, wide" else A
        return (lambda: S.mT @ A) if side == "left" else (lambda: A @ S)

    shape = f"{n}x{m:,}" if side == "right, wide" else f"{m:,}x{n}"
    name = f"sparse sign sketch of {shape} from the {side.partition(',')[0]}, to {size:,}"
    theirs = partial(plain.sparse_sign_sketch, m * n, m * n // dim * size)
    return Job(name, prepare, theirs, 4 * (m * n + m * n // dim * size), 8 * m * n, target)


def _sparse_sketch(m: int, n: int, per_row: int, size: int, side: str, target: float) -> Job:
    """The matrix is stored by the lines that the sketch keeps, with 64-bit indices as in torch."""
    (dim, kept), entries = (m, n) if side == "left" else (n, m), m * per_row

    def prepare() -> Run:
        length = entries // kept
        places = torch.arange(length) * (dim // length) + torch.randint(
            dim // length, (kept, length)
        )
        arrays = torch.arange(kept + 1) * length, places.ravel(), torch.randn(entries)
        make = torch.sparse_csc_tensor if side == "left" else torch.sparse_csr_tensor
        S = sparse_sign(dim, size, seed=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that these layouts are in beta
            A = make(*arrays, (m, n), check_invariants=False)
        return (lambda: S.mT @ A) if side == "left" else (lambda: A @ S)

    name = f"sparse sign sketch of a sparse {m:,}x{n:,} from the {side}, to {size:,}"
    theirs = partial(plain.sparse_sign_sketch, entries, kept * size)
    return Job(
        name, prepare, theirs, 12 * entries + 8 * kept + 4 * kept * size, 8 * entries, target
    )


#: The entries of input and output over n^2, and Golub and Van Loan's operations over n^3.
_DECOMPOSITIONS: dict[Any, tuple[int, float]] = {
    svd: (3, 21),
    null_vector: (1, 12),
    nearest_orthogonal: (2, 23),
    eigh: (2, 9),
    qr: (3, 8 / 3),
}


def _decomposition(function: Any, count: int, n: int, backward: bool = False) -> Job:
    def prepare() -> Run:
        A = _gaussian(count, n, n)
        return _backward(function(A.requires_grad_()), A) if backward else partial(function, A)

    entries, operations = (3, 8) if backward else _DECOMPOSITIONS[function]
    name = f"{function.__name__} of {count:,} of {n}x{n}" + ", backward" * backward
    theirs = partial(plain.decomposition, function.__name__, count, n, backward)
    return Job(name, prepare, theirs, 4 * count * entries * n * n, count * operations * n**3, None)


def _small_graphs(count: int, n: int) -> Job:
    """Elimination and substitution take n^3 operations, and with dual numbers three times that."""

    def prepare() -> Run:
        ring = torch.arange(n)
        edges = torch.cat([torch.stack([ring, ring.roll(k)], dim=1) for k in (1, 7)])
        union = (edges + n * torch.arange(count)[:, None, None]).reshape(-1, 2)
        g = Graph.from_edge_index(torch.cat([union, union.flip(1)]).T)
        weights = torch.ones(g.num_edges, requires_grad=True)

        def step() -> Any:
            return _backward(effective_resistance(g.with_weights(weights)), weights)()

        step()
        return step

    name = f"resistances of {count:,} graphs of {n} nodes, forward and backward"
    theirs = partial(plain.small_graphs, count, n)
    return Job(name, prepare, theirs, 4 * 4 * count * 4 * n, 4 * count * n**3, None, "double")


MILLION = 1_000_000
TALL = [
    _tall(MILLION, n, condition, target, backward)
    for condition, target in [(10, 5), (1e6, 10)]
    for n in (20, 100)
    for backward in (False, True)
]
LARGE = [_pinv(64, 512, 256, None), _pinv(64, 512, 256, None, rank=128)]
DECOMPOSITIONS = [
    _decomposition(svd, MILLION, 3),
    _decomposition(nearest_orthogonal, MILLION, 3),
    _decomposition(nearest_orthogonal, MILLION, 3, backward=True),
    _decomposition(null_vector, 100_000, 9),
    _decomposition(eigh, 100_000, 16),
    _decomposition(qr, 100_000, 16),
    _decomposition(svd, 10_000, 32),
]
BY_PRODUCTS = [
    _pinv(count, m, n, None, backward=True)
    for count, m, n in [(100_000, 16, 16), (10_000, 64, 64), (10_000, 64, 32)]
]
BY_LIBRARY = [_pinv(2, 1024, 512, None), _decomposition(eigh, 500, 100)]
SMALL_GRAPHS = _small_graphs(10_000, 30)
JOBS = [
    _pinv(MILLION, 3, 3, 3),
    _pinv(MILLION, 3, 3, 3, torch.float64),
    _pinv(MILLION, 3, 3, 3, backward=True),
    _pinv(MILLION, 8, 8, 3),
    _pinv(100_000, 16, 16, 10),
    _pinv(10_000, 64, 64, 10),
    _pinv(100_000, 8, 8, 10, torch.complex64),
    *BY_PRODUCTS,
    *TALL,
    _one_matrix(64, 16, MILLION, 3),
    *(
        _sketch(100_000, 500, size, side, 5)
        for size, side in [(4000, "left"), (64, "right"), (4000, "right, wide")]
    ),
    *(
        _sketch(MILLION, 100, size, side, 5)
        for size, side in [(800, "left"), (32, "right"), (800, "right, wide")]
    ),
    _sparse_sketch(100_000, 2000, 10, 8064, "left", 5),
    _sparse_sketch(MILLION, 100_000, 5, 60, "right", 5),
    *LARGE,
    *DECOMPOSITIONS,
    *BY_LIBRARY,
    SMALL_GRAPHS,
]
