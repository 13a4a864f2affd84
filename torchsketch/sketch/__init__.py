"""Sketch operators, sketched pseudoinverses and low-rank decompositions."""

from torchsketch.sketch._decompositions import CUR, cur, nystrom, randomized_svd
from torchsketch.sketch._inverse import SketchedInverse, sketched_pinv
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

__all__ = [
    "CUR",
    "Sketch",
    "SketchedInverse",
    "cur",
    "gaussian",
    "nystrom",
    "orthonormal",
    "pivoted_qr",
    "randomized_svd",
    "sketched_pinv",
    "sparse_sign",
    "subsample",
    "trigonometric",
]
