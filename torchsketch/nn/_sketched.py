"""The sketched pseudoinverse as a layer."""

from __future__ import annotations

from typing import Any

import torch

from torchsketch._core import Stream, checked_rank, require_matrix, stream_for, whole_number
from torchsketch.backends import Operand, operand_of
from torchsketch.nn._replay import HOST_OPERATOR, advance
from torchsketch.nn._settings import listed
from torchsketch.sketch import (
    PowerIterations,
    checked_iterations,
    gaussian_of_stream,
    sketched_pinv,
)


@torch.library.custom_op("torchsketch::gaussian", mutates_args=(), **HOST_OPERATOR)
def _gaussian(state: torch.Tensor, like: torch.Tensor, dim: int, size: int) -> torch.Tensor:
    """The seed is read when this runs, so that a compiled graph does not freeze it."""
    seed, step = state.tolist()
    stream = Stream(*stream_for(seed % 2**64)[:2], step % 2**32, 4 + (step >> 32))
    sketch: torch.Tensor = gaussian_of_stream(dim, size, stream).to_dense(like)
    return sketch.clone()


@_gaussian.register_fake
def _(state: torch.Tensor, like: torch.Tensor, dim: int, size: int) -> torch.Tensor:
    return like.new_empty(dim, size)


def _fingerprint(A: Operand) -> torch.Tensor:
    def wave(length: int) -> torch.Tensor:
        return torch.arange(length, device=A.backend.device(A.like)).cos().to(A.like.dtype)

    with torch.no_grad():
        image = A.backend.xp.reshape(A.times(wave(A.shape[-1])[:, None]), (-1,))
        return torch.stack([image.abs().sum(), (image * wave(len(image))).sum().real]).detach()


class SketchedPseudoInverse(torch.nn.Module):
    """`torchsketch.sketched_pinv` as a layer.

    Each call in training draws a fresh Gaussian sketch, and evaluation always uses one fixed
    sketch.

    Parameters
    ----------
    rank : int
        The most singular values to invert.
    oversample : int, default 10
        How many columns the sketch has beyond `rank`.
    power_iterations : int or "auto", default 0
        More help a slowly decaying spectrum.
    rtol : float, optional
        The relative cutoff for the sketch's singular values.
    seed : int, optional
        Seeds all sketches; None draws a fresh seed.
    device : torch.device, optional
        That of the buffer.

    Attributes
    ----------
    seed_state : torch.Tensor, shape (2,)
        The seed and the number of training calls. A run that is loaded from a ``state_dict`` goes
        on with the same sketches.

    Raises
    ------
    ValueError
        If `rank` is not positive, or another count is negative.

    Examples
    --------
    >>> import torch
    >>> from torchsketch.nn import SketchedPseudoInverse
    >>> SketchedPseudoInverse(1, seed=0)(torch.ones(2, 2), torch.ones(2))
    tensor([0.5000, 0.5000])
    """

    seed_state: torch.Tensor

    def __init__(
        self,
        rank: int,
        *,
        oversample: int = 10,
        power_iterations: PowerIterations = 0,
        rtol: float | None = None,
        seed: int | None = None,
        device: Any = None,
    ) -> None:
        super().__init__()
        self.rank, self.rtol = whole_number("rank", rank, 1), rtol
        self.oversample = whole_number("oversample", oversample)
        self.power_iterations = checked_iterations(power_iterations)
        low, high, *_ = stream_for(seed)
        self._seed = (low + (high << 32) + 2**63) % 2**64 - 2**63
        self.register_buffer("seed_state", torch.tensor([self._seed, 0], device=device))

    def reset_parameters(self) -> None:
        self.seed_state.copy_(torch.tensor([self._seed, 0]))

    def extra_repr(self) -> str:
        names = "rank", "oversample", "power_iterations", "rtol"
        return listed(**{name: getattr(self, name) for name in names})

    def forward(self, A: torch.Tensor, B: torch.Tensor | None = None) -> torch.Tensor:
        """Inverts a batch, or applies its inverse.

        Parameters
        ----------
        A : torch.Tensor, shape (..., m, n)
            Dense or sparse.
        B : torch.Tensor, shape (..., m, k) or (m,), optional
            The right-hand sides.

        Returns
        -------
        torch.Tensor
            The dense inverse X (..., n, m); or ``X @ B``, for which X is not formed.
        """
        operand = operand_of(A)
        require_matrix("A", operand)
        size = min(checked_rank(self.rank, operand.shape) + self.oversample, *operand.shape[-2:])
        if self.training:
            state = advance(self.seed_state, _fingerprint(operand))
        else:
            state = torch.stack([self.seed_state[0], self.seed_state.new_zeros(())])
        like = torch.empty(
            (), dtype=operand.like.dtype, device=operand.backend.device(operand.like)
        )
        X = sketched_pinv(
            A,
            self.rank,
            Q=_gaussian(state, like, operand.shape[-1], size),
            power_iterations=self.power_iterations,
            rtol=self.rtol,
            seed=0,
        )
        result: torch.Tensor = X.to_dense() if B is None else X @ B
        return result
