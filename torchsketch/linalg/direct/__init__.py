"""The routes that factor the matrix in array-API terms: the kernels' oracle and fallback."""

from torchsketch.linalg.direct._complex import (
    embedded,
    embedded_options,
    halved_rank,
    joined_parts,
    stacked_parts,
)
from torchsketch.linalg.direct._condition import keeps_everything, probes_for
from torchsketch.linalg.direct._factors import (
    Factorize,
    by_dropping_first,
    by_householder,
    by_sorting,
    ridge_on_rows,
)
from torchsketch.linalg.direct._hazards import (
    HEAVY,
    HEAVY_IN_DERIVATIVES,
    exposes_noise,
    has_heavy_rows,
    has_invisible_rows,
    signal_directions,
)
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
    "embedded",
    "embedded_options",
    "exposes_noise",
    "halved_rank",
    "has_heavy_rows",
    "has_invisible_rows",
    "joined_parts",
    "keeps_everything",
    "lstsq_by",
    "pinv_by",
    "probes_for",
    "ridge_on_rows",
    "signal_directions",
    "solves_by",
    "stacked_parts",
    "unweigh_rows",
]
