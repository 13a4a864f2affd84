"""The processes of a torch.distributed group."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist


def _real(x: Any) -> Any:
    return torch.view_as_real(x) if x.is_complex() else x


def _own_copy(x: Any) -> Any:
    return x.detach().clone(memory_format=torch.contiguous_format)


class Group:
    def __init__(self, group: Any) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "torch.distributed is not set up; start the program with torchrun, and call "
                "torch.distributed.init_process_group() first"
            )
        self._group: Any = dist.group.WORLD if group is None else group
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError("this process is not in the group that it was given")

    def _global(self, rank: int) -> int:
        return dist.get_global_rank(self._group, rank)

    def gathered(self, value: Any) -> list[Any]:
        """Every rank's small Python object."""
        values = [None] * self.size
        dist.all_gather_object(values, value, self._group)
        return values

    @contextmanager
    def agreeing(self, same: dict[str, Any] | None = None) -> Iterator[None]:
        """Raises on every rank if the block raises on any, or leaves `same` with other values."""
        try:
            yield
        except Exception as error:
            self.gathered(f"{type(error).__name__}: {error}")
            raise
        reports = self.gathered(same or {})
        for rank, report in enumerate(reports):
            if isinstance(report, str):
                raise RuntimeError(f"rank {rank} failed with {report}")
        for rank, report in enumerate(reports):
            name = next((name for name in report if report[name] != reports[0][name]), None)
            if name is not None:
                raise ValueError(
                    f"{name} must be the same on every rank, but is {reports[0][name]} on rank 0 "
                    f"and {report[name]} on rank {rank}"
                )

    def exchange(self, peer: int, *, send: Any = None, receive_like: Any = None) -> Any:
        received = None if receive_like is None else _own_copy(receive_like)
        steps = [(dist.isend, send if send is None else _own_copy(send)), (dist.irecv, received)]
        operations = [
            dist.P2POp(step, _real(x), self._global(peer), self._group)
            for step, x in steps
            if x is not None
        ]
        for request in dist.batch_isend_irecv(operations):
            request.wait()
        return received

    def first(self, x: Any) -> Any:
        """Rank 0's value."""
        x = _own_copy(x)
        dist.broadcast(_real(x), self._global(0), self._group)
        return x

    def summed(self, x: Any) -> Any:
        x = _own_copy(x)
        dist.all_reduce(_real(x), group=self._group)
        return x

    def shared(self, values: list[Any], local: list[Any], tracked: bool) -> list[Any]:
        """`values`, whose gradients are summed over the ranks and then passed on to `local`.

        The sum needs every rank, so if any is `tracked`, all are, whatever their own inputs need.
        """
        if not tracked:
            return values
        with torch.enable_grad():
            return list(_Shared.apply(self, values, torch.zeros((), requires_grad=True), *local))


class _Shared(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, group: Group, values: list[Any], *_: Any) -> Any:
        ctx.group = group
        return tuple(values)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "distributed solves have first derivatives only; leave out create_graph"
            )
        return None, None, None, *map(ctx.group.summed, cotangents)
