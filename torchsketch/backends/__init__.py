"""The array libraries. Importing this makes each known to `_core`, and imports only NumPy."""

from torchsketch.backends import _recognition
from torchsketch.backends._compiler import untraced
from torchsketch.backends._on_import import on_import
from torchsketch.backends._operands import Operand, is_dense, is_sparse, operand_of
