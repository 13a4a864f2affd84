"""The paper's formulas for products, generalized inverses and subspaces."""

from torchsketch.formulas._generalized import (
    PenroseResiduals,
    generalized_inverse,
    oblique_projector,
    penrose_residuals,
    solve_two_sided,
)
from torchsketch.formulas._low_rank import LowRank, Operator
from torchsketch.formulas._products import pinv_product, reverse_order_law_holds
from torchsketch.formulas._subspaces import Subspaces, cr_factorize, fundamental_subspaces
