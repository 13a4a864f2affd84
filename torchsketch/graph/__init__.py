"""Laplacian pseudoinverses and effective resistance (Section 6.2 of the paper)."""

from torchsketch.graph._bounds import compare_resistances, resistance_bounds
from torchsketch.graph._inverse import (
    LaplacianPinv,
    algebraic_connectivity,
    kirchhoff_index,
    laplacian_pinv,
    resistance_gamma,
    resistance_matrix,
)
from torchsketch.graph._reduction import kron_reduce, sparsify
from torchsketch.graph._resistance import effective_resistance, resistance_embedding
from torchsketch.graph.io import read_graph
from torchsketch.graph.structure import Graph, GraphWarning

# isort: split
# These are private, and offered only to the packages above.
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
    "algebraic_connectivity",
    "compare_resistances",
    "effective_resistance",
    "kirchhoff_index",
    "kron_reduce",
    "laplacian_pinv",
    "read_graph",
    "resistance_bounds",
    "resistance_embedding",
    "resistance_gamma",
    "resistance_matrix",
    "sparsify",
]
