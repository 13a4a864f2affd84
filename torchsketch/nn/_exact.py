"""Layers on pinv and lstsq."""

from __future__ import annotations

import math
from typing import Any, cast

import torch

from torchsketch._core import (
    backend_of,
    first_index,
    floating_arrays,
    matmul,
    require_matrix,
    whole_number,
)
from torchsketch.linalg import Method, lstsq, pinv
from torchsketch.nn._settings import listed, logarithm_of, positive


class _Damped(torch.nn.Module):
    """Has a ridge: none, a fixed one, or the exponential of the parameter `log_ridge`."""

    log_ridge: torch.nn.Parameter | None

    def __init__(
        self, ridge: float | None, learn_ridge: bool, device: Any, dtype: Any, **options: Any
    ) -> None:
        super().__init__()
        self._ridge, self._options = None if ridge is None else float(ridge), options
        if self._ridge is not None and not 0 <= self._ridge < math.inf:
            raise ValueError(f"ridge must be finite and at least 0, but is {ridge}")
        self.register_parameter(
            "log_ridge", logarithm_of("ridge", ridge, device, dtype) if learn_ridge else None
        )

    @property
    def ridge(self) -> torch.Tensor | float | None:
        """The present value of the ridge."""
        return self._ridge if self.log_ridge is None else positive(self.log_ridge)

    def reset_parameters(self) -> None:
        if self.log_ridge is not None and self._ridge:
            torch.nn.init.constant_(self.log_ridge, math.log(self._ridge))

    def extra_repr(self) -> str:
        return listed(ridge=self._ridge, learn_ridge=self.log_ridge is not None, **self._options)


class PseudoInverse(_Damped):
    """`torchsketch.pinv` as a layer.

    Parameters
    ----------
    ridge : float, optional
        The ridge, or its starting value if it is learnt.
    learn_ridge : bool, default False
        Make the ridge a positive parameter.
    rtol, atol : float, optional
        The cutoffs for singular values, as in `torchsketch.pinv`.
    hermitian : bool, default False
        Read only the lower triangle.
    device, dtype : torch.device, torch.dtype, optional
        Those of the parameters.

    Attributes
    ----------
    log_ridge : torch.nn.Parameter or None
        The logarithm of the ridge, if it is learnt.

    Raises
    ------
    ValueError
        If the ridge is negative, or is to be learnt and is not positive.

    Examples
    --------
    >>> import torch
    >>> from torchsketch.nn import PseudoInverse
    >>> PseudoInverse(ridge=4.0)(2 * torch.eye(1))
    tensor([[0.2500]])
    """

    def __init__(
        self,
        ridge: float | None = None,
        *,
        learn_ridge: bool = False,
        rtol: float | None = None,
        atol: float | None = None,
        hermitian: bool = False,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        super().__init__(
            ridge, learn_ridge, device, dtype, rtol=rtol, atol=atol, hermitian=hermitian
        )

    def forward(self, A: torch.Tensor) -> torch.Tensor:
        """Inverts a batch.

        Parameters
        ----------
        A : torch.Tensor, shape (..., m, n)
            Of any rank.

        Returns
        -------
        torch.Tensor, shape (..., n, m)
            The pseudoinverses.
        """
        inverse: torch.Tensor = pinv(A, ridge=self.ridge, **self._options)
        return inverse


class LeastSquares(_Damped):
    """`torchsketch.lstsq` as a layer.

    Parameters
    ----------
    ridge : float, optional
        The ridge, or its starting value if it is learnt.
    learn_ridge : bool, default False
        Make the ridge a positive parameter.
    rtol, atol : float, optional
        The cutoffs for singular values, as in `torchsketch.pinv`.
    equilibrate : bool, default False
        Scale the columns to unit norm before the rank is decided.
    method : {"auto", "direct", "sketch"}, default "auto"
        As in `torchsketch.lstsq`.
    device, dtype : torch.device, torch.dtype, optional
        Those of the parameters.

    Attributes
    ----------
    log_ridge : torch.nn.Parameter or None
        The logarithm of the ridge, if it is learnt.

    Raises
    ------
    ValueError
        If the ridge is negative, or is to be learnt and is not positive.

    Examples
    --------
    >>> import torch
    >>> from torchsketch.nn import LeastSquares
    >>> LeastSquares()(torch.ones(3, 1), torch.tensor([1.0, 2, 50]), torch.tensor([1.0, 1, 0]))
    tensor([1.5000])
    """

    def __init__(
        self,
        ridge: float | None = None,
        *,
        learn_ridge: bool = False,
        rtol: float | None = None,
        atol: float | None = None,
        equilibrate: bool = False,
        method: Method = "auto",
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        options = {"rtol": rtol, "atol": atol, "equilibrate": equilibrate, "method": method}
        super().__init__(ridge, learn_ridge, device, dtype, **options)

    def forward(
        self, A: torch.Tensor, B: torch.Tensor, weights: torch.Tensor | None = None
    ) -> torch.Tensor:
        """Solves a batch of systems.

        Parameters
        ----------
        A : torch.Tensor, shape (..., m, n)
            Of any rank.
        B : torch.Tensor, shape (..., m, k) or (..., m)
            The right-hand sides.
        weights : torch.Tensor, shape (..., m), optional
            Multiply the squared residuals of the rows.

        Returns
        -------
        torch.Tensor, shape (..., n, k) or (..., n)
            The solutions.
        """
        fit = lstsq(A, B, weights=weights, ridge=self.ridge, **self._options)
        solution: torch.Tensor = fit.solution
        return solution


class RidgeHead(_Damped):
    """The closed-form few-shot classifier of Bertinetto, Henriques, Torr and Vedaldi (2019).

    It fits one-hot labels to the d features of s support examples by ridge regression, and applies
    that fit to the queries. It works in the smaller of s and d, at a cost of O(s d min(s, d)).

    Parameters
    ----------
    num_classes : int, optional
        Needed if the labels are class numbers.
    ridge : float, default 1.0
        The ridge, or its starting value.
    learn_ridge : bool, default True
        Make the ridge a positive parameter.
    scale : float, default 1.0
        Multiplies the fit, to give the logits.
    learn_scale : bool, default True
        Make the scale a positive parameter.
    intercept : bool, default True
        Also fit a constant for each class, which the ridge leaves alone.
    device, dtype : torch.device, torch.dtype, optional
        Those of the parameters.

    Attributes
    ----------
    log_ridge, log_scale : torch.nn.Parameter or None
        The logarithms of the two, where they are learnt.

    Raises
    ------
    ValueError
        If the ridge is negative, or a value that is to be learnt is not positive.

    Examples
    --------
    >>> import torch
    >>> from torchsketch.nn import RidgeHead
    >>> RidgeHead(2)(torch.eye(2), torch.tensor([1, 0]), torch.tensor([[0.9, 0.2]])).argmax(-1)
    tensor([1])
    """

    log_scale: torch.nn.Parameter | None

    def __init__(
        self,
        num_classes: int | None = None,
        ridge: float = 1.0,
        *,
        learn_ridge: bool = True,
        scale: float = 1.0,
        learn_scale: bool = True,
        intercept: bool = True,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        super().__init__(ridge, learn_ridge, device, dtype)
        self.num_classes = (
            None if num_classes is None else whole_number("num_classes", num_classes, 1)
        )
        self._scale, self.intercept = float(scale), intercept
        self.register_parameter(
            "log_scale", logarithm_of("scale", scale, device, dtype) if learn_scale else None
        )

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if self.log_scale is not None:
            torch.nn.init.constant_(self.log_scale, math.log(self._scale))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {listed(num_classes=self.num_classes, scale=self._scale)}"

    def _one_hot(self, labels: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        """Labels out of range raise, or where they cannot be read, fail their item."""
        if self.num_classes is None:
            raise ValueError("labels holds class numbers, so RidgeHead needs num_classes")
        labels = labels.long()
        wrong = (labels < -1) | (labels >= self.num_classes)
        if backend_of(labels).is_readable(labels) and wrong.any():
            raise ValueError(
                f"labels is {int(labels[wrong][0])} at index {first_index(wrong)}, but the classes "
                f"are 0 to {self.num_classes - 1}; number them within each task, and pad with -1"
            )
        targets = labels[..., None] == torch.arange(self.num_classes, device=labels.device)
        return targets.to(dtype).masked_fill(wrong[..., None], math.nan)

    def forward(
        self, support: torch.Tensor, labels: torch.Tensor, query: torch.Tensor
    ) -> torch.Tensor:
        """Classifies the queries of each task.

        Parameters
        ----------
        support : torch.Tensor, shape (..., s, d)
            The features of the labelled examples.
        labels : torch.Tensor
            Their class numbers (..., s), with -1 for padding; or real targets (..., s, classes).
        query : torch.Tensor, shape (..., q, d)
            The features of the examples to classify.

        Returns
        -------
        torch.Tensor, shape (..., q, classes)
            The logits.

        Raises
        ------
        ValueError
            If the shapes do not fit, or a label is not one of the classes.
        """
        _, features, dtype = floating_arrays(support=support, query=query)
        support, query = cast("list[torch.Tensor]", features)
        require_matrix("support", support)
        if labels.is_floating_point():
            targets = labels.to(support.dtype)
            present = labels.new_ones(labels.shape[:-1], dtype=torch.bool)[..., None]
        else:
            targets, present = self._one_hot(labels, support.dtype), labels.long()[..., None] != -1
        if targets.ndim < 2 or (targets.shape[-2], query.shape[-1]) != support.shape[-2:]:
            raise ValueError(
                f"support, labels and query have shapes {tuple(support.shape)}, "
                f"{tuple(labels.shape)} and {tuple(query.shape)}, but must be (..., s, d), "
                "integers (..., s) or reals (..., s, classes), and (..., q, d)"
            )
        support, offset = torch.where(present, support, 0), targets.new_zeros(())
        if self.intercept:
            count = present.sum(-2, keepdim=True).clamp(min=1)
            centre, offset = (x.sum(-2, keepdim=True) / count for x in (support, targets))
            support, query = torch.where(present, support - centre, 0), query - centre
            targets = targets - offset
        # With as many axes as the support, the targets cannot be taken for a batch of vectors.
        targets = targets[(None,) * (support.ndim - targets.ndim)]
        fitted = matmul(query, lstsq(support, targets, ridge=self.ridge).solution) + offset
        scale = self._scale if self.log_scale is None else positive(self.log_scale)
        logits: torch.Tensor = (fitted * scale).to(dtype)
        return logits
