"""Sparse elimination on the host."""

from torchsketch.graph.exact._elimination import (
    Pattern,
    elimination_order,
    host_code,
    peeled,
    plain_pattern,
    require_factor,
    with_last,
)

__all__ = [
    "Pattern",
    "elimination_order",
    "host_code",
    "peeled",
    "plain_pattern",
    "require_factor",
    "with_last",
]
