"""Primitives on DTensors. Items are independent, so each process solves its own."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

import torch

from torchsketch._core import Arrays


def _module() -> Any:
    return sys.modules.get("torch.distributed.tensor")


def is_sharded(x: Any) -> bool:
    module = _module()
    return module is not None and isinstance(x, module.DTensor)


def on_shards(function: Callable[[Arrays], Arrays], operands: Arrays, item_axes: int) -> Arrays:
    """Shards along batch axes stay where they are. What is split within an item is gathered."""
    module, leader = _module(), next(x for x in operands if is_sharded(x))
    mesh, whole = leader.device_mesh, module.Replicate()
    batch = tuple(operands[0].shape[: max(operands[0].ndim - item_axes, 0)])
    placements = [x if x.is_shard() and x.dim < len(batch) else whole for x in leader.placements]

    def local(x: Any) -> Any:
        if not is_sharded(x):
            x = module.DTensor.from_local(x, mesh, [whole] * mesh.ndim, run_check=False)
        return x.redistribute(mesh, placements).to_local()

    def joined(x: Any) -> Any:
        # Shards may be of unequal sizes, so the whole shape cannot be inferred.
        shape = torch.Size((*batch, *x.shape[len(batch) :]))
        stride = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return module.DTensor.from_local(
            x.contiguous(), mesh, placements, run_check=False, shape=shape, stride=stride
        )

    return [joined(x) for x in function([x if x is None else local(x) for x in operands])]
