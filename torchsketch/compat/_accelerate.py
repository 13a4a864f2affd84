"""The context in which other code's calls of torch's decompositions run on ours."""

from __future__ import annotations

import sys
from collections import Counter
from contextlib import ContextDecorator
from typing import Any


class accelerate(ContextDecorator):
    """Runs this thread's calls of torch's decompositions on our kernels, where those are faster.

    It takes ``pinv``, ``lstsq``, ``svd``, ``svdvals``, ``eigh``, ``qr`` and ``matrix_rank`` of
    ``torch.linalg``, and ``torch.svd`` and ``torch.pinverse`` with their methods. Results are those
    of `torchsketch.compat.torch`. It is a context manager and a decorator, and it nests. Code that
    ``torch.compile`` traces stays with torch.

    Attributes
    ----------
    rerouted : collections.Counter
        How many calls of each function ran on our kernels.
    left_to_torch : collections.Counter
        How many did not.

    Examples
    --------
    >>> from torchsketch import accelerate
    >>> import torch
    >>> with accelerate() as report:
    ...     values = torch.linalg.svdvals(torch.ones(1000, 3, 3))
    >>> dict(report.rerouted)
    {'torch.linalg.svdvals': 1}
    """

    def __init__(self) -> None:
        self.rerouted: Counter[str] = Counter()
        self.left_to_torch: Counter[str] = Counter()

    def __enter__(self) -> accelerate:
        from torchsketch.compat import _rebinding

        _rebinding.enter(self, sys._getframe(1).f_globals)
        return self

    def __exit__(self, *_: Any) -> None:
        from torchsketch.compat import _rebinding

        _rebinding.leave(self)

    def __repr__(self) -> str:
        return (
            f"accelerate(rerouted={dict(self.rerouted)}, left_to_torch={dict(self.left_to_torch)})"
        )
