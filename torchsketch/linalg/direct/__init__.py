"""The routes that factor the matrix in array-API terms: the kernels' oracle and fallback."""

from torchsketch.linalg.direct._condition import keeps_everything, probes_for
from torchsketch.linalg.direct._each_item import each_item, lstsq_layouts
from torchsketch.linalg.direct._factors import (
    Factorize,
    by_dropping_first,
    by_householder,
    by_sorting,
    ridge_on_rows,
    without_noise,
)
from torchsketch.linalg.direct._hazards import (
    HEAVY,
    HEAVY_IN_DERIVATIVES,
    exposes_noise,
    has_heavy_rows,
    has_invisible_rows,
)
from torchsketch.linalg.direct._lu import lstsq_by_lu, pinv_by_lu
from torchsketch.linalg.direct._portable import lstsq_by, pinv_by, solves_by, unweigh_rows
from torchsketch.linalg.direct._scaling import Scaled, below_zeros
from torchsketch.linalg.direct._sharing import Sharing

__all__ = [
    "HEAVY",
    "HEAVY_IN_DERIVATIVES",
    "Factorize",
    "Scaled",
    "Sharing",
    "below_zeros",
    "by_dropping_first",
    "by_householder",
    "by_sorting",
    "each_item",
    "exposes_noise",
    "has_heavy_rows",
    "has_invisible_rows",
    "keeps_everything",
    "lstsq_by",
    "lstsq_by_lu",
    "lstsq_layouts",
    "pinv_by",
    "pinv_by_lu",
    "probes_for",
    "ridge_on_rows",
    "solves_by",
    "unweigh_rows",
    "without_noise",
]
