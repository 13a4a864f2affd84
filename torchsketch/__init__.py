"""Batched, differentiable and sketched pseudoinverses for NumPy, PyTorch and CuPy."""

from importlib import import_module as _import_module

from torchsketch import _core, _moved, backends, compat, graph, sensors, sketch
from torchsketch._core import Array, ConvergenceError
from torchsketch.compat import accelerate
from torchsketch.formulas import (
    LowRank,
    cr_factorize,
    fundamental_subspaces,
    generalized_inverse,
    oblique_projector,
    penrose_residuals,
    pinv_product,
    reverse_order_law_holds,
    solve_two_sided,
)
from torchsketch.linalg import (
    LstsqResult,
    eigh,
    kernel_for,
    lstsq,
    matrix_rank,
    nearest_orthogonal,
    null_vector,
    pinv,
    procrustes,
    qr,
    svd,
    svdvals,
)
from torchsketch.native import KernelWarning
from torchsketch.sketch import (
    Sketch,
    SketchedInverse,
    cur,
    leverage_scores,
    nystrom,
    pivoted_qr,
    randomized_svd,
    sketched_pinv,
)

__version__ = "0.2.0"

__all__ = [
    "Array",
    "ConvergenceError",
    "KernelWarning",
    "LowRank",
    "LstsqResult",
    "Sketch",
    "SketchedInverse",
    "accelerate",
    "compat",
    "cr_factorize",
    "cur",
    "eigh",
    "fundamental_subspaces",
    "generalized_inverse",
    "graph",
    "kernel_for",
    "leverage_scores",
    "lstsq",
    "matrix_rank",
    "nearest_orthogonal",
    "null_vector",
    "nystrom",
    "oblique_projector",
    "penrose_residuals",
    "pinv",
    "pinv_product",
    "pivoted_qr",
    "procrustes",
    "qr",
    "randomized_svd",
    "reverse_order_law_holds",
    "sensors",
    "sketch",
    "sketched_pinv",
    "solve_two_sided",
    "svd",
    "svdvals",
]

_core.publish(__name__)
_moved.keep_old_names()
# A stored program may call our operators before any of our functions has seen a tensor.
backends.on_import("torch", lambda: _import_module("torchsketch.nn"))
backends.on_import("cupy", _core.watch_cupy_devices)


def __getattr__(name: str) -> object:
    """`nn` and `distributed` need torch, so they are imported at first use."""
    if name not in ("nn", "distributed"):
        raise AttributeError(f"module 'torchsketch' has no attribute {name!r}")
    return _import_module(f"torchsketch.{name}")
