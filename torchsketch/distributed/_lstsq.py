"""Least squares with the rows spread over processes, by a tree QR.

A triangle [R C] stands for rows [A B] in every respect but a constant in the residuals. Each rank
collects a few triangles that stand for all rows but its own. Below them its own rows make an
ordinary problem, whose gradients in those rows are the true ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchsketch import linalg
from torchsketch.backends import Array, backend_of, floating_arrays, namespace
from torchsketch.backends._torch_group import Group
from torchsketch.distributed._checks import digest, require_tensor
from torchsketch.linalg import LstsqResult, _arguments
from torchsketch.linalg._bases import variation
from torchsketch.linalg._cutoff import NOISE_EPS, Filter
from torchsketch.linalg._dense_lstsq import residuals_of, roots_of
from torchsketch.linalg._portable import weigh_rows


def _triangle(parts: Sequence[Array], n: int) -> Array:
    """[R C] for stacked rows [A B]. Zeros on top keep it square, and heavy rows accurate."""
    backend, (*batch, _, width) = backend_of(parts[0]), parts[0].shape
    rows = backend.xp.concat([backend.full((*batch, n, width), 0, parts[0]), *parts], axis=-2)
    return backend.xp.concat(backend.reflect(rows[..., :n], rows[..., n:]), axis=-1)


def _collect_others(group: Group, own: Array, n: int) -> list[Array]:
    """Ranks swap and merge in pairs, then fours, and so on. Those past a power of two go through
    a partner."""
    core, others = 1 << group.size.bit_length() - 1, list[Array]()
    if group.rank >= core:
        group.exchange(group.rank - core, send=own)
        return [group.exchange(group.rank - core, receive_like=own)]
    guest = group.rank + core
    extra = [group.exchange(guest, receive_like=own)] if guest < group.size else []
    merged, news = own, extra
    for level in range(core.bit_length() - 1):
        merged = _triangle([merged, *news], n) if news else merged
        news = [group.exchange(group.rank ^ 1 << level, send=merged, receive_like=own)]
        others += news
    if extra:
        group.exchange(guest, send=_triangle([own, *others], n))
    return others + extra


def _solve(rows: Sequence[Array], weights: Array, n: int, total: int, **options: Any) -> Any:
    """`weights` are those of the last rows. Zeros pad all to where the default cutoff is right."""
    backend, xp, (*batch, _, width) = backend_of(rows[0]), namespace(rows[0]), rows[0].shape
    missing = min(total, max(n, NOISE_EPS)) - sum(x.shape[-2] for x in rows)
    M = xp.concat([backend.full((*batch, max(missing, 0), width), 0, rows[0]), *rows], axis=-2)
    if weights is not None:
        ones = backend.full((*batch, M.shape[-2] - weights.shape[-1]), 1, weights)
        weights = xp.concat([ones, weights], axis=-1)
    return linalg.lstsq(M[..., :n], M[..., n:], weights=weights, **options)


def lstsq(
    A: Any,
    B: Any,
    /,
    *,
    rtol: Any = None,
    atol: Any = None,
    ridge: Any = None,
    weights: Any = None,
    equilibrate: bool = False,
    check_finite: bool = False,
    group: Any = None,
) -> LstsqResult:
    """`torchsketch.lstsq` of the rows of all ranks. Every rank gets the same result.

    Each rank passes its own rows of A (..., m, n), B and `weights`, of which it may have none, and
    the same other arguments. A rank sends O(n (n + k) log(ranks)) numbers for each item, whatever
    m is. Bad input on one rank raises on all.

    Every rank must run the backward pass. As with torch's own collectives, it gives the gradient
    of the sum of the ranks' losses, which DistributedDataParallel turns into that of their mean.

    Args:
        group: A process group; by default all processes.
    """
    team, same = Group(group), dict[str, Any]()
    with team.agreeing(same):
        require_tensor("A", A)
        backend, (A, B), dtype = floating_arrays(A=A, B=B)
        _arguments.require_matrix("A", A)
        B, vector = _arguments.right_sides(B, A)
        A, B, weights, options = _arguments.broadcast_system(A, B, weights, ridge, rtol, atol)
        n, rows = A.shape[-1], backend.xp.concat([A, B], axis=-1)
        own = _triangle([backend.constant(weigh_rows(rows, roots_of(weights)))], n)
        same |= {
            "the batch shape": tuple(A.shape[:-2]),
            "the number of columns of A": n,
            "the number of right-hand sides": "a vector" if vector else B.shape[-1],
            "the dtype": str(dtype),
            "the kind of device": backend.place(A),
            "(equilibrate, check_finite)": (equilibrate, check_finite),
            **{name: digest(x) for name, x in options._asdict().items()},
        }
    inputs = [x for x in (rows, weights, options.ridge) if x is not None]
    counts, needs = zip(
        *team.gathered((A.shape[-2], any(map(backend.is_differentiated, inputs)))), strict=True
    )
    others, total = _collect_others(team, own, n), sum(counts)

    with team.agreeing():
        fixed = Filter(*(x if x is None else backend.constant(x) for x in options))
        settings = {**fixed._asdict(), "equilibrate": equilibrate}
        x, _, rank = _solve([_triangle([*others, own], n)], None, n, total, **settings)
        local = []
        if any(needs):
            if options.ridge is not None:  # Every rank finds all of its gradient.
                settings["ridge"] = fixed.ridge + variation(options.ridge) / team.size
            local = list(_solve([*others, rows], weights, n, total, **settings)[:2])
    x, rank = team.first(x), team.first(rank).clamp(max=total)
    if check_finite:
        _arguments.raise_for_failed_item(rank, "A, B or weights on some rank")
    residuals = team.summed(residuals_of(A, B, x, weights))
    x, residuals = team.shared([x, residuals], local, any(needs))
    x, residuals = backend.cast(x, dtype), backend.cast(residuals, backend.real_dtype(dtype))
    return LstsqResult(*((x[..., 0], residuals[..., 0]) if vector else (x, residuals)), rank)
