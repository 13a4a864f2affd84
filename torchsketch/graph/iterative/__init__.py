"""Conjugate gradients on panels of right-hand sides, and the resistance sketch."""

from torchsketch.graph.iterative._panels import (
    Factor,
    PanelSolver,
    approximate_factor,
    compare_graph_kernel,
)
from torchsketch.graph.iterative._probes import Probes
from torchsketch.graph.iterative._stopping import probes_for

__all__ = [
    "Factor",
    "PanelSolver",
    "Probes",
    "approximate_factor",
    "compare_graph_kernel",
    "probes_for",
]
