"""Least squares with the rows spread over processes, by a tree QR.

A triangle [R C] stands for rows [A B] in every respect but a constant in the residuals. Each rank
collects a few triangles that stand for all rows but its own. Below them its own rows make an
ordinary problem, whose gradients in those rows are the true ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchsketch._core import (
    Array,
    ArrayLike,
    Arrays,
    Filter,
    PerItem,
    backend_of,
    namespace,
    raise_for_failed_item,
    residuals_of,
    roots_of,
    rows_that_count,
    variation,
    weigh_rows,
)
from torchsketch.backends.torch import Group
from torchsketch.distributed._checks import digest, require_tensor
from torchsketch.linalg import (
    FIT,
    SYSTEM,
    LstsqResult,
    LstsqSettings,
    in_dtype,
    read_arguments,
    solve_operands,
)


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


def _solve(
    rows: Sequence[Array],
    weights: Array | None,
    n: int,
    total: int,
    options: Filter,
    equilibrate: bool,
) -> Arrays:
    """`weights` are those of the last rows. Zeros pad all to where the default cutoff is right."""
    backend, xp, (*batch, _, width) = backend_of(rows[0]), namespace(rows[0]), rows[0].shape
    missing = rows_that_count(total, n) - sum(x.shape[-2] for x in rows)
    M = xp.concat([backend.full((*batch, max(missing, 0), width), 0, rows[0]), *rows], axis=-2)
    if weights is not None:
        ones = backend.full((*batch, M.shape[-2] - weights.shape[-1]), 1, weights)
        weights = xp.concat([ones, weights], axis=-1)
    operands = M[..., :n], M[..., n:], weights, *options.arrays()
    return solve_operands(operands, LstsqSettings(single=options.single), equilibrate)


def lstsq(
    A: ArrayLike,
    B: ArrayLike,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    weights: ArrayLike | None = None,
    equilibrate: bool = False,
    check_finite: bool = False,
    group: Any = None,
) -> LstsqResult:
    """`torchsketch.lstsq` of the rows of all ranks.

    Each rank passes its own rows, of which it may have none, and the same other arguments. A rank
    sends O(n (n + k) log(ranks)) numbers for each item, whatever m is.

    Every rank must run the backward pass. As with torch's own collectives, it gives the gradient of
    the sum of the ranks' losses, which DistributedDataParallel turns into that of their mean.

    Parameters
    ----------
    A : torch.Tensor, shape (..., m, n)
        This rank's rows.
    B : torch.Tensor, shape (..., m, k) or (..., m)
        Their right-hand sides.
    rtol, atol, ridge : float or torch.Tensor, shape (...), optional
        As in `torchsketch.lstsq`.
    weights : torch.Tensor, shape (..., m), optional
        Those of this rank's rows.
    equilibrate, check_finite : bool, default False
        As in `torchsketch.lstsq`.
    group : torch.distributed.ProcessGroup, optional
        By default all processes.

    Returns
    -------
    LstsqResult
        The same on every rank.

    Raises
    ------
    ValueError
        If the arguments of the ranks differ, or on a rank whose own input is bad.
    RuntimeError
        If another rank has failed. The message names that rank and the cause.

    Examples
    --------
    >>> import torch
    >>> import torch.distributed as dist
    >>> from torchsketch import distributed
    >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    >>> distributed.lstsq(torch.ones(2, 1), torch.tensor([1.0, 3.0])).solution.round(decimals=4)
    tensor([2.])
    >>> dist.destroy_process_group()
    """
    team, same = Group(group), dict[str, Any]()
    with team.agreeing(same):
        require_tensor("A", A)
        operands, form, dtype, single = read_arguments(SYSTEM, (A, B, weights, ridge, rtol, atol))
        A, B, weights, *cutoffs = operands
        backend, options = backend_of(A), Filter(cutoffs[0], cutoffs[1], cutoffs[2], single)
        n, rows = A.shape[-1], backend.xp.concat([A, B], axis=-1)
        own = _triangle([backend.constant(weigh_rows(rows, roots_of(weights)))], n)
        same |= {
            "the batch shape": tuple(A.shape[:-2]),
            "the number of columns of A": n,
            "the number of right-hand sides": "a vector" if form.is_vector else B.shape[-1],
            "the dtype": str(dtype),
            "the dtype that the arguments need": str(A.dtype),
            "the kind of device": backend.place(A),
            "(equilibrate, check_finite)": (equilibrate, check_finite),
            **{name: digest(x) for name, x in zip(Filter._fields, options.arrays(), strict=False)},
        }
    inputs = [x for x in (rows, weights, options.ridge) if x is not None]
    counts, needs = zip(
        *team.gathered((A.shape[-2], any(map(backend.is_differentiated, inputs)))), strict=True
    )
    others, total = _collect_others(team, own, n), sum(counts)

    with team.agreeing():
        fixed = options.map(backend.constant)
        x, _, rank = _solve([_triangle([*others, own], n)], None, n, total, fixed, equilibrate)
        local = []
        if any(needs):
            if options.ridge is not None:  # Every rank finds all of its gradient.
                fixed = fixed._replace(
                    ridge=backend.constant(options.ridge) + variation(options.ridge) / team.size
                )
            local = list(_solve([*others, rows], weights, n, total, fixed, equilibrate)[:2])
    x, rank = team.first(x), team.first(rank).clamp(max=total)
    if check_finite:
        raise_for_failed_item(rank, "A, B or weights on some rank")
    residuals = team.summed(residuals_of(A, B, x, weights))
    x, residuals = team.shared([x, residuals], local, any(needs))
    return LstsqResult(*in_dtype(form.as_given(FIT, (x, residuals, rank)), A, dtype))
