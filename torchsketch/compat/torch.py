"""`torch.linalg`, with our solvers behind its signatures. Its other names are here unchanged.

torch's own docstrings describe the arguments, results and errors, and these say what differs. A
call with `out`, or with a driver of cuSOLVER's, goes to torch.
"""

from __future__ import annotations

from typing import Any

from torch import linalg as _library

from torchsketch.compat import _torch_rules as rules
from torchsketch.compat._reentry import standing_in

__all__ = ["eigh", "lstsq", "matrix_rank", "pinv", "qr", "svd", "svdvals"]


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_library, name)


def _either(name: str, *arguments: Any, **options: Any) -> Any:
    """torch has several forms of some functions, so an option that is None is not passed."""
    given = {key: x for key, x in options.items() if x is not None}
    ours = getattr(rules, name)(*arguments, **given)
    return getattr(_library, name)(*arguments, **given) if ours is None else ours


@standing_in(_library)
def pinv(
    A: Any,
    rcond: Any = None,
    hermitian: bool = False,
    *,
    atol: Any = None,
    rtol: Any = None,
    out: Any = None,
) -> Any:
    """As ``torch.linalg.pinv``."""
    return _either("pinv", A, rcond=rcond, hermitian=hermitian, atol=atol, rtol=rtol, out=out)


@standing_in(_library)
def lstsq(A: Any, B: Any, rcond: Any = None, *, driver: str | None = None, out: Any = None) -> Any:
    """As ``torch.linalg.lstsq``. Every driver decides the rank by singular values."""
    return _either("lstsq", A, B, rcond=rcond, driver=driver, out=out)


@standing_in(_library)
def svd(A: Any, full_matrices: bool = True, *, driver: str | None = None, out: Any = None) -> Any:
    """As ``torch.linalg.svd``, but for the signs of the vectors."""
    return _either("svd", A, full_matrices, driver=driver, out=out)


@standing_in(_library)
def svdvals(A: Any, *, driver: str | None = None, out: Any = None) -> Any:
    """As ``torch.linalg.svdvals``."""
    return _either("svdvals", A, driver=driver, out=out)


@standing_in(_library)
def eigh(A: Any, UPLO: str = "L", *, out: Any = None) -> Any:
    """As ``torch.linalg.eigh``, with its Hermitian gradient, but for the signs of the vectors."""
    return _either("eigh", A, UPLO, out=out)


@standing_in(_library)
def qr(A: Any, mode: str = "reduced", *, out: Any = None) -> Any:
    """As ``torch.linalg.qr``, but the diagonal of R is not negative.

    The mode "complete" for tall matrices goes to torch, and keeps its signs.
    """
    return _either("qr", A, mode, out=out)


@standing_in(_library)
def matrix_rank(
    A: Any,
    tol: Any = None,
    hermitian: bool = False,
    *,
    atol: Any = None,
    rtol: Any = None,
    out: Any = None,
) -> Any:
    """As ``torch.linalg.matrix_rank``."""
    return _either("matrix_rank", A, tol=tol, hermitian=hermitian, atol=atol, rtol=rtol, out=out)
