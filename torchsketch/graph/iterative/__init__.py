"""Conjugate gradients on panels of right-hand sides, and the resistance sketch."""

from torchsketch.graph.iterative._panels import host_solver
from torchsketch.graph.iterative._placement import known_solves
from torchsketch.graph.iterative._probes import Probes
from torchsketch.graph.iterative._solver import Factor, Solver, approximate_factor
from torchsketch.graph.iterative._stopping import probes_for
