"""Laplacian pseudoinverses and effective resistance (Section 6.2 of the paper)."""

from torchsketch._core import publish as _publish
from torchsketch.graph._bounds import compare_resistances, resistance_bounds
from torchsketch.graph._currents import solve_circuit
from torchsketch.graph._inverse import (
    LaplacianPinv,
    algebraic_connectivity,
    current_flow_closeness,
    kirchhoff_index,
    laplacian_pinv,
    resistance_gamma,
    resistance_matrix,
)
from torchsketch.graph._reduction import contract, kron_reduce, sparsify
from torchsketch.graph._resistance import (
    commute_time,
    effective_resistance,
    resistance_embedding,
    resistances_from,
)
from torchsketch.graph.io import read_graph
from torchsketch.graph.structure import Graph, GraphWarning, Reading

# isort: split
# These are private, and offered only to the packages above.
from torchsketch.graph._potentials import Factored as Factored
from torchsketch.graph._primitives import answer as answer
from torchsketch.graph._primitives import context_of as context_of
from torchsketch.graph._quantities import Subject as Subject
from torchsketch.graph._resistance import chosen_sketch as chosen_sketch
from torchsketch.graph._resistance import resistance_query as resistance_query
from torchsketch.graph._resistance import sketch_of as sketch_of

__all__ = [
    "Graph",
    "GraphWarning",
    "LaplacianPinv",
    "Reading",
    "algebraic_connectivity",
    "commute_time",
    "compare_resistances",
    "contract",
    "current_flow_closeness",
    "effective_resistance",
    "kirchhoff_index",
    "kron_reduce",
    "laplacian_pinv",
    "read_graph",
    "resistance_bounds",
    "resistance_embedding",
    "resistance_gamma",
    "resistance_matrix",
    "resistances_from",
    "solve_circuit",
    "sparsify",
]
_publish(__name__)
