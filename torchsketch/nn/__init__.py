"""torch modules around the library's functions. Importing this imports torch."""

from torchsketch._core import publish as _publish
from torchsketch.nn._exact import LeastSquares, PseudoInverse, RidgeHead
from torchsketch.nn._resistance import EffectiveResistance
from torchsketch.nn._sketched import SketchedPseudoInverse

__all__ = [
    "EffectiveResistance",
    "LeastSquares",
    "PseudoInverse",
    "RidgeHead",
    "SketchedPseudoInverse",
]
_publish(__name__)
