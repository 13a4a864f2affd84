"""Compares a dense kernel with the portable path in float64, on a small known batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from torchsketch.backends import Array, Call, backend_of
from torchsketch.backends._comparison import require_agreement
from torchsketch.backends._dense_job import GRADIENT, SOLVE_WIDE, Sizes
from torchsketch.backends._dense_job import PINV as PINV_OPERATION
from torchsketch.backends._primitive import PRIMITIVES
from torchsketch.backends._selection import choosing


def _known_batch(sizes: Sizes) -> list[Array]:
    """Items of full rank, with a ridge, of half rank, cut by rtol, zero, and not finite."""
    m, n, _ = sizes
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((6, rows, n)))[0] for rows in (m, n))
    sigma = np.tile(np.linspace(2, 1, n), (6, 1))
    sigma[2:4, (n + 1) // 2 :] *= np.array([[0], [0.05]])
    sigma[4] = 0
    A = U * sigma[:, None, :] @ V.swapaxes(1, 2)
    A[5, 0, 0] = np.nan
    return [A, np.array([0, 0.5, 0, 0, 0, 0]), np.array([1e-3, 0, 1e-3, 0.2, 0, 0]), None]


def compare(run: Callable[..., Sequence[Array]], operation: int, sizes: Sizes, like: Array) -> None:
    """Raises Mismatch unless `run`, given operands beside `like`, does the operation right."""
    backend, rng = backend_of(like), np.random.default_rng(1)
    (m, n, k), (A, *options) = sizes, _known_batch(sizes)
    B: Array = rng.standard_normal((6, m, k))
    weights: Array = rng.uniform(0.8, 1.2, (6, m))
    if operation == PINV_OPERATION:
        B = weights = None
    elif operation == SOLVE_WIDE:
        A, B, weights = A.swapaxes(1, 2), B[:, :n], None
    operands, needs = [A, B, weights, *options], (True,) * 4 if operation == GRADIENT else ()

    primitive = PRIMITIVES["pinv" if B is None else "lstsq"]
    call = Call(backend_of(A), [A, *options] if B is None else operands, (0, 0))
    with choosing("off"), np.errstate(all="ignore"):
        expected = primitive.forward(call)
        if needs:
            operands = [*operands, rng.standard_normal((6, n, k))]
            call = call._replace(outputs=expected)
            expected = primitive.vjp(call, (operands[-1], None, None), needs)[:4]
    moved = [x if x is None else backend.from_host(x, like, like.dtype) for x in operands]
    require_agreement(run(backend, moved, needs), expected, backend.eps(like.dtype))
