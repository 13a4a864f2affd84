"""The comparison that a CUDA kernel must pass before its first use."""

from torchsketch.linalg.first_use._comparison import (
    compare_with_portable,
    is_trusted,
    trusted_runner,
)
