"""The routes that iterate, with a sketch of the matrix as their preconditioner."""

from torchsketch.linalg.iterative._operator_lstsq import lstsq_of_operator
from torchsketch.linalg.iterative._preconditioner import least_rows
from torchsketch.linalg.iterative._sketched import lstsq_by_sketch, solves_by_sketch
from torchsketch.linalg.iterative._tall import Tall

__all__ = ["Tall", "least_rows", "lstsq_by_sketch", "lstsq_of_operator", "solves_by_sketch"]
