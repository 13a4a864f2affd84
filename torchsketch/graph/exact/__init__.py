"""Sparse elimination on the host."""

from torchsketch.graph.exact._elimination import (
    Pattern,
    elimination_order,
    host_code,
    plain_pattern,
    require_factor,
)

__all__ = ["Pattern", "elimination_order", "host_code", "plain_pattern", "require_factor"]
