"""What a user of torch would write for each job of the GPU cost model.

Each makes its own empty inputs, as only their shapes are counted. Importing this imports torch.
"""

from __future__ import annotations

from typing import Any

import torch


def pseudoinverse(count: int, m: int, n: int, dtype: torch.dtype) -> Any:
    U, S, Vh = torch.linalg.svd(torch.empty(count, m, n, dtype=dtype), full_matrices=False)
    return Vh.mH / S[..., None, :] @ U.mH


def pseudoinverse_gradient(count: int, m: int, n: int, dtype: torch.dtype) -> Any:
    """Return the gradient at any rank, by products with the saved result X."""
    A = torch.empty(count, m, n, dtype=dtype)
    X, G = torch.empty(2, count, n, m, dtype=dtype)
    K, L = G.mT @ X, X @ G.mT
    return -(X.mT @ (G @ X.mT)) + (K - A @ (X @ K)) @ X.mT + X.mT @ (L - L @ X @ A)


def normal_equations(m: int, n: int, backward: bool) -> Any:
    A, b = torch.empty(m, n), torch.empty(m, 1)
    gram = A.mT @ A
    x = torch.linalg.solve_ex(gram, A.mT @ b)[0]
    if not backward:
        return x
    z = torch.linalg.solve_ex(gram, x)[0]
    images = A @ torch.cat([x, z], dim=1)
    return torch.cat([b - images[:, :1], images[:, 1:]], dim=1) @ torch.cat([z, -x], dim=1).mT


def one_matrix(m: int, n: int, count: int) -> Any:
    """Return the solutions and their squared residuals."""
    B = torch.empty(count, m)
    X = B @ pseudoinverse(1, m, n, torch.float32)[0].mT
    return X, torch.linalg.vector_norm(torch.addmm(B, X, torch.empty(n, m), alpha=-1), dim=1)


def sparse_sign_sketch(entries: int, result_entries: int) -> Any:
    """Return the sketch by a signed `index_add_` for each of the 8 entries in a row of it."""
    A, sketch = torch.empty(entries), torch.zeros(result_entries)
    for _ in range(8):
        sketch.index_add_(0, torch.empty(1, dtype=torch.int64).expand(entries), A)
    return sketch


def decomposition(name: str, count: int, n: int, backward: bool) -> Any:
    A, U, Vh = torch.empty(3, count, n, n)
    if backward:
        P = U.mT @ A @ Vh.mT
        return U @ ((P - P.mT) / A) @ Vh
    if name in ("eigh", "qr"):
        return getattr(torch.linalg, name)(A)
    U, _, Vh = torch.linalg.svd(A)
    return U @ Vh if name == "nearest_orthogonal" else Vh


def small_graphs(count: int, n: int) -> Any:
    """Return the inverses of grounded Laplacians in double precision, and a gradient in them."""
    L, G = torch.empty(2, count, n, n, dtype=torch.float64)
    X = torch.linalg.inv_ex(L)[0]
    return X @ G @ X
