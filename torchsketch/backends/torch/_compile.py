"""Tells torch.compile what not to look into.

This call imports the compiler, which takes seconds, so only code that is being compiled
imports this module.
"""

from __future__ import annotations

import torch

from torchsketch.backends.torch._precision import rounds_products

torch.compiler.assume_constant_result(rounds_products)
