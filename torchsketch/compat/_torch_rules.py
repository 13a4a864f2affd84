"""torch's functions in terms of ours. Each gives None for a call that is left to torch."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import torch

from torchsketch import linalg
from torchsketch._core import backend_of

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_RESULTS: Any = torch.return_types


def is_served(A: Any) -> bool:
    return (
        type(A) in (torch.Tensor, torch.nn.Parameter)
        and A.dtype in _DTYPES
        and A.layout == torch.strided
        and (A.is_cpu or A.is_cuda)
        and A.ndim >= 2
        and A.numel() > 0
    )


def _rule(function: Callable[..., Any]) -> Callable[..., Any]:
    """It takes any call, and serves those that fit its signature, with a plain matrix first."""
    signature = inspect.signature(function)

    @wraps(function)
    def guarded(*arguments: Any, **options: Any) -> Any:
        if options.pop("out", None) is not None:
            return None
        if not arguments:  # torch's functions call it A or input.
            arguments = (options.pop("A", None) if "A" in options else options.pop("input", None),)
        try:
            signature.bind(*arguments, **options)
        except TypeError:
            return None
        return function(*arguments, **options) if is_served(arguments[0]) else None

    return guarded


def _is_known(condition: torch.Tensor) -> bool:
    """Whether it holds anywhere, as far as can be told without waiting for a device."""
    return backend_of(condition).is_readable(condition) and bool(condition.any())


def _unless_failed(values: torch.Tensor, result: Any) -> Any:
    """torch raises for a matrix that is not finite."""
    return None if _is_known(values.isnan()) else result


def _by_columns(x: torch.Tensor) -> torch.Tensor:
    """In the layout of torch's own results, on which a caller's `view` may rely."""
    return x.mT.contiguous().mT


def _with_derivatives_of(value: torch.Tensor, model: torch.Tensor) -> torch.Tensor:
    zero = model - model.detach()  # The triangle that is not read may hold NaN.
    return value.detach() + torch.where(zero.isnan(), 0, zero)


def _hermitian(A: torch.Tensor) -> torch.Tensor:
    """What the lower triangle stands for. As in torch, derivatives are those in all of A."""
    lower = A.detach().tril(-1)
    whole = lower + lower.mH + A.detach().diagonal(dim1=-2, dim2=-1).real.diag_embed()
    return _with_derivatives_of(whole, A) if backend_of(A).is_differentiated(A) else whole


def _cutoffs(A: torch.Tensor, atol: Any, rtol: Any, hermitian: Any) -> dict[str, Any] | None:
    """torch's default is eps times the longer side, unless `atol` is positive."""
    are_numbers = all(
        x is None or (isinstance(x, (int, float)) and 0 <= x < torch.inf) for x in (atol, rtol)
    )
    if (
        not are_numbers
        or not isinstance(hermitian, bool)
        or (hermitian and A.shape[-1] != A.shape[-2])
    ):
        return None
    usual = 0 if atol else max(A.shape[-2:]) * torch.finfo(A.dtype).eps
    return {"atol": atol, "rtol": usual if rtol is None else rtol}


@_rule
def pinv(
    A: Any, rcond: Any = None, hermitian: Any = False, *, atol: Any = None, rtol: Any = None
) -> Any:
    cutoffs = _cutoffs(A, atol, rtol if rcond is None else rcond, hermitian)
    if cutoffs is None or (rcond is not None and (atol is not None or rtol is not None)):
        return None
    X, rank = linalg.pinv(_hermitian(A) if hermitian else A, return_rank=True, **cutoffs)
    return None if _is_known(rank < 0) else X.contiguous()


@_rule
def matrix_rank(
    A: Any, tol: Any = None, hermitian: Any = False, *, atol: Any = None, rtol: Any = None
) -> Any:
    if tol is not None and (atol is not None or rtol is not None):
        return None
    atol, rtol = (atol, rtol) if tol is None else (tol, 0)
    if (cutoffs := _cutoffs(A, atol, rtol, hermitian)) is None:
        return None
    rank = linalg.matrix_rank(_hermitian(A.detach()) if hermitian else A.detach(), **cutoffs)
    return None if _is_known(rank < 0) else rank.long()


@_rule
def lstsq(A: Any, b: Any, rcond: Any = None, *, driver: Any = None) -> Any:
    """Which of the four results are empty depends on the driver."""
    driver, (m, n) = driver or ("gelsy" if A.is_cpu else "gels"), A.shape[-2:]
    cutoffs = _cutoffs(A, None, 0 if driver == "gels" else rcond, False)
    if (
        cutoffs is None
        or not torch.is_tensor(b)
        or driver not in ("gels", *("gelsy", "gelsd", "gelss") * A.is_cpu)
    ):
        return None
    is_vector = b.shape == A.shape[:-1]
    B = b[..., None] if is_vector else b
    if not is_served(B) or (B.ndim, B.shape[-2], B.dtype, B.device) != (
        A.ndim,
        m,
        A.dtype,
        A.device,
    ):
        return None
    if any(1 not in (x, y) and x != y for x, y in zip(A.shape[:-2], B.shape[:-2], strict=True)):
        return None
    fit = linalg.lstsq(A, B, method="direct", **cutoffs)
    if _is_known(fit.rank < (min(m, n) if driver == "gels" else 0)):
        return None
    empty = A.real.new_empty(0)
    has_residuals = (
        m > n and driver != "gelsy" and (driver == "gels" or not _is_known(fit.rank < n))
    )
    values = (
        linalg.svdvals(A.detach()).expand(*fit.rank.shape, -1)
        if driver in ("gelsd", "gelss")
        else empty
    )
    rank = empty.long() if driver == "gels" else fit.rank.long()
    x = fit.solution[..., 0] if is_vector else _by_columns(fit.solution)
    return _RESULTS.linalg_lstsq((x, fit.residuals if has_residuals else empty, rank, values))


@_rule
def svd(A: Any, full_matrices: Any = True, *, driver: Any = None) -> Any:
    if driver is not None or not isinstance(full_matrices, bool):
        return None
    U, S, Vh = linalg.svd_of(A, full_matrices, flags_ties=True)
    Vh = Vh.contiguous() if A.is_cuda else _by_columns(Vh)
    return _unless_failed(S, _RESULTS.linalg_svd((_by_columns(U), S, Vh)))


@_rule
def svdvals(A: Any, *, driver: Any = None) -> Any:
    return None if driver is not None else _unless_failed(S := linalg.svdvals(A), S)


@_rule
def eigh(A: Any, UPLO: Any = "L") -> Any:
    if A.shape[-1] != A.shape[-2] or UPLO not in ("L", "U", "l", "u"):
        return None
    lower = A if UPLO in "Ll" else A.mH
    if backend_of(A).is_differentiated(A):  # torch's gradient is Hermitian.
        lower = _with_derivatives_of(lower, (A + A.mH) / 2)
    values, vectors = linalg.eigh_of(lower, flags_ties=True)
    return _unless_failed(values, _RESULTS.linalg_eigh((values, _by_columns(vectors))))


@_rule
def qr(A: Any, mode: Any = "reduced") -> Any:
    if not (mode in ("reduced", "r") or (mode == "complete" and A.shape[-2] <= A.shape[-1])):
        return None
    Q, R = map(_by_columns, linalg.qr(A))
    return _RESULTS.linalg_qr((A.new_empty(0) if mode == "r" else Q, R))


@_rule
def old_svd(A: Any, some: Any = True, compute_uv: Any = True) -> Any:
    factors = svd(A, not some) if compute_uv is True and isinstance(some, bool) else None
    return factors and _RESULTS.svd((factors.U, factors.S, factors.Vh.mH))


@_rule
def pinverse(A: Any, rcond: Any = 1e-15) -> Any:
    return None if rcond is None else pinv(A, rcond)
