"""Solves that several processes share, on torch.distributed. Importing this imports torch."""

from torchsketch.distributed._lstsq import lstsq
from torchsketch.distributed._resistance import effective_resistance

__all__ = ["effective_resistance", "lstsq"]
