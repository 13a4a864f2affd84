"""The algorithms in array-API terms: the kernels' oracle, and what runs where there are none."""

from torchsketch.linalg.solvers._applying import lstsq_by, pinv_by, solves_by, unweigh_rows
from torchsketch.linalg.solvers._badly_scaled import (
    HEAVY,
    HEAVY_IN_DERIVATIVES,
    exposes_noise,
    has_heavy_rows,
    has_invisible_rows,
)
from torchsketch.linalg.solvers._condition import keeps_everything, probes_for
from torchsketch.linalg.solvers._dropping_first import (
    by_dropping_first,
    ridge_on_rows,
    without_noise,
)
from torchsketch.linalg.solvers._each_item import each_item, lstsq_layouts
from torchsketch.linalg.solvers._factors import Factorize
from torchsketch.linalg.solvers._graded import accurate_eigh, accurate_svd
from torchsketch.linalg.solvers._householder import by_householder
from torchsketch.linalg.solvers._library import (
    at_unit_scale,
    leading_places,
    phase_of,
    with_fixed_phases,
)
from torchsketch.linalg.solvers._lu import lstsq_by_lu, pinv_by_lu
from torchsketch.linalg.solvers._scaling import Scaled, below_zeros
from torchsketch.linalg.solvers._sharing import Sharing
from torchsketch.linalg.solvers._sorted_qr import by_sorting
