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
    known_resistances,
    small_graph_runner,
)
