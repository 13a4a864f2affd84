"""The derivative rules of pinv and lstsq. _linearization.py has the notation."""

from torchsketch.linalg.derivatives._linearization import Linearization, Solver, Solves
from torchsketch.linalg.derivatives._reverse import form_gradients
from torchsketch.linalg.derivatives._rules import (
    lstsq_jvp,
    lstsq_vjp,
    options_of,
    pinv_jvp,
    pinv_vjp,
    solves_jvp,
    solves_vjp,
)

__all__ = [
    "Linearization",
    "Solver",
    "Solves",
    "form_gradients",
    "lstsq_jvp",
    "lstsq_vjp",
    "options_of",
    "pinv_jvp",
    "pinv_vjp",
    "solves_jvp",
    "solves_vjp",
]
