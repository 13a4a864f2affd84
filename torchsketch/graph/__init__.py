"""Laplacian pseudoinverses and effective resistance (Section 6.2 of the paper)."""

from torchsketch.graph._bounds import compare_resistances, resistance_bounds
from torchsketch.graph._directions import GraphWarning
from torchsketch.graph._graph import Graph
from torchsketch.graph._inverse import (
    LaplacianPinv,
    algebraic_connectivity,
    kirchhoff_index,
    laplacian_pinv,
    resistance_gamma,
    resistance_matrix,
)
from torchsketch.graph._read import read_graph
from torchsketch.graph._reduction import kron_reduce, sparsify
from torchsketch.graph._resistance import effective_resistance, resistance_embedding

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
