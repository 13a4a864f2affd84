"""The kernels that take every shape. With these in the cache, only large jobs compile anything."""

from __future__ import annotations

from itertools import product

from torchsketch.native.cuda._dense_steps import products_source
from torchsketch.native.cuda._dense_tiers import general_source
from torchsketch.native.cuda._factor_steps import GENERAL_KINDS, factors_block_source
from torchsketch.native.cuda._nvrtc import Source, source_of
from torchsketch.native.cuda._tall import gram_source
from torchsketch.native.jobs import Factoring, Solving

_IN_BOTH_PRECISIONS = "tall_rows", "one_matrix", "real_form", "sketch", "graph"


def general_sources() -> list[Source]:
    sources = [
        gram_source(4),
        gram_source(8),
        source_of("tall_refine", 4),
        source_of("small_graphs", 8),
    ]
    sources += [source_of(name, width) for name in _IN_BOTH_PRECISIONS for width in (4, 8)]
    for width, is_global in product((4, 8), (False, True)):
        sources.append(products_source(width, is_global))
        sources += [general_source(x, is_global, width) for x in vars(Solving).values()]
        for (first, _), is_complex in product(GENERAL_KINDS.values(), (0, 1)):
            if not (is_complex and first >= Factoring.SVD_GRADIENT):
                sources.append(factors_block_source(width, first, is_complex, is_global))
    return sources
