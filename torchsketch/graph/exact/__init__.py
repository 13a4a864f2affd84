"""Elimination: sparse on the host, or dense for small components."""

from torchsketch.graph.exact._elimination import (
    Pattern,
    elimination_order,
    host_code,
    peeled,
    plain_pattern,
    require_factor,
    with_last,
)
from torchsketch.graph.exact._small import (
    SmallGraphs,
    SmallQuantity,
    compare_small_graph_kernel,
    small_graph_runner,
)

__all__ = [
    "Pattern",
    "SmallGraphs",
    "SmallQuantity",
    "compare_small_graph_kernel",
    "elimination_order",
    "host_code",
    "peeled",
    "plain_pattern",
    "require_factor",
    "small_graph_runner",
    "with_last",
]
