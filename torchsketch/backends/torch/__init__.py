"""PyTorch. Importing this imports torch, and registers the operator that traced programs call."""

from torchsketch.backends.torch import _first_operators
from torchsketch.backends.torch._backend import TORCH
from torchsketch.backends.torch._group import Group
from torchsketch.backends.torch._internals import (
    AutogradPosition,
    autograd_position,
    filled_function_tables,
    outside_compiler,
    script_as,
)
from torchsketch.backends.torch._operator import READS_ON_HOST
