"""The graph itself: its edges, their weights and their directions."""

from torchsketch.graph.structure._checks import (
    node_list,
    node_pairs,
    require_conductances,
    require_no_shorts,
    require_one_per_edge,
)
from torchsketch.graph.structure._directions import (
    EQUAL_DIRECTIONS,
    Directions,
    GraphWarning,
    direction_shares,
)
from torchsketch.graph.structure._graph import Graph, pairs_of, require_graph
from torchsketch.graph.structure._reading import Column, Decision, Reading
from torchsketch.graph.structure._topology import (
    SMALL_COMPONENT,
    Progress,
    Topology,
    Weighting,
    adjacency,
    by_rows,
    positions_in,
    potential_differences,
    sorting_order,
    sums_by,
    tiled_nodes,
    unit_currents,
)
