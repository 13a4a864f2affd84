"""What people write by hand in place of `lstsq`, in torch, NumPy or CuPy."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from torchsketch._core import Array, adjoint, identity


def by_normal_equations(
    library: Any, A: Array, B: Array, ridge: float = 0, *, cholesky: bool = False
) -> Array:
    """In the dual form if A is wide. Only torch has a batched solve with a Cholesky factor."""
    is_wide, Ah = A.shape[-2] < A.shape[-1], adjoint(A)
    G, C = (A @ Ah, B) if is_wide else (Ah @ A, Ah @ B)
    if ridge:
        G = G + ridge * identity(G.shape[-1], G)
    if cholesky:  # Where it breaks down, the error in the results shows that.
        Y = library.cholesky_solve(C, library.linalg.cholesky_ex(G).L)
    else:
        Y = library.linalg.solve(G, C)
    return Ah @ Y if is_wide else Y


def formulas(library: Any, A: Array, B: Array) -> dict[str, Callable[[], Array]]:
    linalg, normal = library.linalg, partial(by_normal_equations, library, A, B)
    formulas: dict[str, Callable[[], Array]] = {
        "LU of A'A": normal,
        "pinv(A) @ B": lambda: linalg.pinv(A) @ B,
    }
    if hasattr(library, "cholesky_solve"):
        formulas["Cholesky of A'A"] = partial(normal, cholesky=True)
    if A.shape[-2] == A.shape[-1]:
        formulas |= {"solve": partial(linalg.solve, A, B), "inv(A) @ B": lambda: linalg.inv(A) @ B}
    return formulas
