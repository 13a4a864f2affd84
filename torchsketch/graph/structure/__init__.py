"""The graph itself: its edges, their weights and their directions."""

from torchsketch.graph.structure._directions import GraphWarning
from torchsketch.graph.structure._graph import (
    Graph,
    node_pairs,
    pairs_of,
    require_conductances,
    require_graph,
    require_one_per_edge,
)
from torchsketch.graph.structure._topology import (
    Progress,
    Topology,
    Weighting,
    adjacency,
    positions_in,
    potential_differences,
    sorting_order,
)

__all__ = [
    "Graph",
    "GraphWarning",
    "Progress",
    "Topology",
    "Weighting",
    "adjacency",
    "node_pairs",
    "pairs_of",
    "positions_in",
    "potential_differences",
    "require_conductances",
    "require_graph",
    "require_one_per_edge",
    "sorting_order",
]
