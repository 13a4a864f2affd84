"""A loop over the batch, for routes whose items are so large that the loop costs nothing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from torchsketch._core import DECLINED, Array, Arrays, Filter, Layouts, backend_of


def lstsq_layouts(A: Array, B: Array) -> Layouts:
    """Return the layouts of one item's solution and residuals."""
    nrhs, real = B.shape[-1], backend_of(A).real_dtype(A.dtype)
    return [((A.shape[-1], nrhs), A.dtype), ((nrhs,), real)]


def each_item(
    solve: Callable[..., Arrays | None], options: Filter, arrays: Arrays, layouts: Layouts
) -> Arrays:
    """Return the stacked results of `solve`, which takes one item's options and arrays.

    It gives outputs of these layouts and the rank, or None to decline.
    """
    like, backend = arrays[0], backend_of(arrays[0])
    batch, of_items = tuple(like.shape[:-2]), []
    for index in np.ndindex(*batch):

        def item(x: Any, index: tuple[int, ...] = index) -> Any:
            return x if x is None else backend.constant(x)[(*index, ...)]

        outputs = solve(options.map(item), *map(item, arrays))
        if outputs is None:
            outputs = [*(backend.empty(shape, like, dtype) for shape, dtype in layouts), DECLINED]
        of_items.append([*outputs[:-1], backend.full((), outputs[-1], like, backend.xp.int64)])
    stacks = [x[0] if len(x) == 1 else backend.xp.stack(x) for x in zip(*of_items, strict=True)]
    return [
        backend.xp.reshape(x, (*batch, *one.shape))
        for x, one in zip(stacks, of_items[0], strict=True)
    ]
