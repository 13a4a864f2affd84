"""`torch.linalg`, with our solvers behind its signatures. Its other names are here unchanged."""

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
    found = getattr(rules, name)(*arguments, **given)
    return getattr(_library, name)(*arguments, **given) if found is None else found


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
    """As ``torch.linalg.pinv``.

    Parameters
    ----------
    A : torch.Tensor, shape (..., m, n)
        The matrices.
    rcond : float, optional
        Another name for `rtol`.
    hermitian : bool, default False
        Take the matrices to be Hermitian.
    atol, rtol : float, optional
        The cutoffs; by default 0, and eps times the longer side unless `atol` is positive.
    out : tensor or tuple of tensors, optional
        Where to put the results. With it, the call goes to torch.

    Returns
    -------
    torch.Tensor, shape (..., n, m)
        The pseudoinverses.

    Raises
    ------
    RuntimeError
        As torch raises it, for a shape or dtype that does not fit, or on the CPU for NaN.

    Examples
    --------
    >>> import torch
    >>> from torchsketch.compat import torch as la
    >>> la.pinv(torch.tensor([[4.0]]))
    tensor([[0.2500]])
    """
    return _either("pinv", A, rcond=rcond, hermitian=hermitian, atol=atol, rtol=rtol, out=out)


@standing_in(_library)
def lstsq(A: Any, B: Any, rcond: Any = None, *, driver: str | None = None, out: Any = None) -> Any:
    """As ``torch.linalg.lstsq``. Every driver decides the rank by singular values.

    Parameters
    ----------
    A : torch.Tensor, shape (..., m, n)
        The matrices.
    B : torch.Tensor, shape (..., m, k) or (..., m)
        The right-hand sides.
    rcond : float, optional
        The relative cutoff; by default eps times the longer side.
    driver : {"gels", "gelsy", "gelsd", "gelss"}, optional
        Decides which results are empty. "gels" has no cutoff.
    out : tensor or tuple of tensors, optional
        Where to put the results. With it, the call goes to torch.

    Returns
    -------
    solution, residuals, rank, singular_values : torch.Tensor
        As a named tuple, with the last three empty wherever torch leaves them so.

    Raises
    ------
    RuntimeError
        As torch raises it, for a shape or dtype that does not fit, or on the CPU for NaN.

    Examples
    --------
    >>> import torch
    >>> from torchsketch.compat import torch as la
    >>> la.lstsq(torch.ones(2, 1), torch.tensor([1.0, 3.0])).solution.round(decimals=4)
    tensor([2.])
    """
    return _either("lstsq", A, B, rcond=rcond, driver=driver, out=out)


@standing_in(_library)
def svd(A: Any, full_matrices: bool = True, *, driver: str | None = None, out: Any = None) -> Any:
    """As ``torch.linalg.svd``, but for the signs of the vectors.

    Parameters
    ----------
    A : torch.Tensor, shape (..., m, n)
        The matrices.
    full_matrices : bool, default True
        Make U and Vh square.
    driver : str, optional
        One of cuSOLVER's. With one, the call goes to torch.
    out : tensor or tuple of tensors, optional
        Where to put the results. With it, the call goes to torch.

    Returns
    -------
    U, S, Vh : torch.Tensor
        Of shapes (..., m, m), (..., k) and (..., n, n) for k = min(m, n); or with k vectors each,
        without `full_matrices`.

    Raises
    ------
    RuntimeError
        As torch raises it, for a shape or dtype that does not fit, or on the CPU for NaN.

    Examples
    --------
    >>> import torch
    >>> from torchsketch.compat import torch as la
    >>> la.svd(torch.tensor([[3.0, 4.0]])).Vh[0]
    tensor([0.6000, 0.8000])
    """
    return _either("svd", A, full_matrices, driver=driver, out=out)


@standing_in(_library)
def svdvals(A: Any, *, driver: str | None = None, out: Any = None) -> Any:
    """As ``torch.linalg.svdvals``.

    Parameters
    ----------
    A : torch.Tensor, shape (..., m, n)
        The matrices.
    driver : str, optional
        One of cuSOLVER's. With one, the call goes to torch.
    out : tensor or tuple of tensors, optional
        Where to put the results. With it, the call goes to torch.

    Returns
    -------
    torch.Tensor, shape (..., min(m, n))
        The singular values, in descending order.

    Raises
    ------
    RuntimeError
        As torch raises it, for a shape or dtype that does not fit, or on the CPU for NaN.

    Examples
    --------
    >>> import torch
    >>> from torchsketch.compat import torch as la
    >>> la.svdvals(torch.tensor([[0.0, 2.0]]))
    tensor([2.])
    """
    return _either("svdvals", A, driver=driver, out=out)


@standing_in(_library)
def eigh(A: Any, UPLO: str = "L", *, out: Any = None) -> Any:
    """As ``torch.linalg.eigh``, with its Hermitian gradient, but for the signs of the vectors.

    Parameters
    ----------
    A : torch.Tensor, shape (..., n, n)
        The matrices.
    UPLO : {"L", "U"}, default "L"
        The triangle to read.
    out : tensor or tuple of tensors, optional
        Where to put the results. With it, the call goes to torch.

    Returns
    -------
    eigenvalues, eigenvectors : torch.Tensor
        Ascending values (..., n), and vectors as the columns of (..., n, n).

    Raises
    ------
    RuntimeError
        As torch raises it, for a shape or dtype that does not fit, or on the CPU for NaN.

    Examples
    --------
    >>> import torch
    >>> from torchsketch.compat import torch as la
    >>> la.eigh(torch.diag(torch.tensor([2.0, 1.0]))).eigenvalues
    tensor([1., 2.])
    """
    return _either("eigh", A, UPLO, out=out)


@standing_in(_library)
def qr(A: Any, mode: str = "reduced", *, out: Any = None) -> Any:
    """As ``torch.linalg.qr``, but the diagonal of R is not negative.

    Parameters
    ----------
    A : torch.Tensor, shape (..., m, n)
        The matrices.
    mode : {"reduced", "complete", "r"}, default "reduced"
        "complete" for tall matrices goes to torch, and keeps its signs.
    out : tensor or tuple of tensors, optional
        Where to put the results. With it, the call goes to torch.

    Returns
    -------
    Q, R : torch.Tensor
        Of shapes (..., m, k) and (..., k, n) for k = min(m, n), if reduced. For "r", Q is empty.

    Raises
    ------
    RuntimeError
        As torch raises it, for a shape or dtype that does not fit.

    Examples
    --------
    >>> import torch
    >>> from torchsketch.compat import torch as la
    >>> la.qr(torch.tensor([[0.0], [-2.0]])).R
    tensor([[2.]])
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
    """As ``torch.linalg.matrix_rank``.

    Parameters
    ----------
    A : torch.Tensor, shape (..., m, n)
        The matrices.
    tol : float, optional
        The absolute cutoff, as in NumPy.
    hermitian : bool, default False
        Take the matrices to be Hermitian.
    atol, rtol : float, optional
        The cutoffs; by default 0, and eps times the longer side unless `atol` is positive.
    out : tensor or tuple of tensors, optional
        Where to put the results. With it, the call goes to torch.

    Returns
    -------
    torch.Tensor of int, shape (...)
        The ranks.

    Raises
    ------
    RuntimeError
        As torch raises it, for a shape or dtype that does not fit, or on the CPU for NaN.

    Examples
    --------
    >>> import torch
    >>> from torchsketch.compat import torch as la
    >>> la.matrix_rank(torch.ones(2, 2))
    tensor(1)
    """
    return _either("matrix_rank", A, tol=tol, hermitian=hermitian, atol=atol, rtol=rtol, out=out)
