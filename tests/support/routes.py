"""Looks at what the first route makes of a problem."""

import numpy as np

from torchsketch._core import DECLINED, Filter
from torchsketch.backends.native import DenseRequest, run_dense
from torchsketch.linalg._route import ALGORITHMS, Route, choose_route
from torchsketch.linalg._work import Work
from torchsketch.linalg.direct import lstsq_by_lu


def admitted(A, B, rtol=None):
    """The mask of the items of a NumPy batch that a fast route solves without QR."""
    rtol = None if rtol is None else np.full(len(A), rtol, A.real.dtype)
    route = choose_route(Work("lstsq", A, B=B).problem())
    assert route in (Route.GRAM, Route.GRAM_IN_DOUBLE, Route.INVERSE, Route.LU, Route.TREE)
    if route is Route.LU:
        with np.errstate(all="ignore"):
            return lstsq_by_lu(A, B, Filter(rtol=rtol))[-1] != DECLINED
    # On its own, a route that declines items would fail its comparison on CUDA.
    request = DenseRequest("lstsq", lambda *_: None, choose=lambda *_: [ALGORITHMS[route]])
    return run_dense(request, (A, B, None, None, rtol))[0][-1] != DECLINED
