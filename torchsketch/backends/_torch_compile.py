"""Tells torch.compile what not to look into.

These calls import the compiler, which takes seconds, so only code that is being compiled
imports this module.
"""

import torch

from torchsketch.backends._torch_autograd import traceable
from torchsketch.backends._torch_precision import rounds_products

torch.compiler.allow_in_graph(traceable)
torch.compiler.assume_constant_result(rounds_products)
