"""The derivative rules that several operations share. _linearization.py has the notation."""

from torchsketch.linalg.derivatives._diagonal_solve import DIAGONAL_SOLVE, Sides
from torchsketch.linalg.derivatives._forward import (
    Tangents,
    fit_tangents,
    image_tangent,
    solves_tangents,
)
from torchsketch.linalg.derivatives._linearization import Linearization, Solver, Solves
from torchsketch.linalg.derivatives._reverse import form_gradients, solves_gradients
from torchsketch.linalg.derivatives._ties import TIE_EPS, Ties, over_pairs, reciprocal, value_errors
from torchsketch.linalg.derivatives._vectors import (
    diagonal_matrix,
    halved_diagonal,
    keeping_phases,
    perturbed,
    real_diagonal,
    skew,
    through_phases,
)
