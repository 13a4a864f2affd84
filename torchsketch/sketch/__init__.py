"""Sketch operators, sketched pseudoinverses and low-rank decompositions."""

from torchsketch._core import publish as _publish
from torchsketch.sketch._cur import CUR, cur
from torchsketch.sketch._decompositions import nystrom, randomized_svd
from torchsketch.sketch._inverse import SketchedInverse, sketched_pinv
from torchsketch.sketch._leverage import leverage_scores
from torchsketch.sketch._measure import PowerIterations as PowerIterations  # private
from torchsketch.sketch._measure import checked_iterations as checked_iterations  # private
from torchsketch.sketch._operators import (
    Sketch,
    gaussian,
    orthonormal,
    sparse_sign,
    subsample,
    trigonometric,
)
from torchsketch.sketch._operators import gaussian_of_stream as gaussian_of_stream  # private
from torchsketch.sketch._pivoted_qr import pivoted_qr
from torchsketch.sketch._streaming import StreamingSketch

__all__ = [
    "CUR",
    "Sketch",
    "SketchedInverse",
    "StreamingSketch",
    "cur",
    "gaussian",
    "leverage_scores",
    "nystrom",
    "orthonormal",
    "pivoted_qr",
    "randomized_svd",
    "sketched_pinv",
    "sparse_sign",
    "subsample",
    "trigonometric",
]
_publish(__name__)
