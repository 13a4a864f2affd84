"""The portable forms of the decompositions, and their derivative rules."""

from torchsketch.linalg.decompositions._portable import by_library, with_fixed_phases
from torchsketch.linalg.decompositions._rules import (
    eigh_jvp,
    eigh_vjp,
    qr_jvp,
    qr_vjp,
    svd_jvp,
    svd_vjp,
)
from torchsketch.linalg.decompositions._spectral_rules import (
    null_jvp,
    null_vjp,
    polar_jvp,
    polar_vjp,
)
from torchsketch.linalg.decompositions._ties import Ties, value_errors

__all__ = [
    "Ties",
    "by_library",
    "eigh_jvp",
    "eigh_vjp",
    "null_jvp",
    "null_vjp",
    "polar_jvp",
    "polar_vjp",
    "qr_jvp",
    "qr_vjp",
    "svd_jvp",
    "svd_vjp",
    "value_errors",
    "with_fixed_phases",
]
