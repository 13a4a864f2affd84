"""Runs lstsq by a route of the caller's choice."""

import numpy as np

from torchsketch._core import DECLINED
from torchsketch.linalg import LstsqSettings, Route
from torchsketch.linalg._plan import Plan, evaluate
from torchsketch.linalg.ops.lstsq import LSTSQ


def plan_of(A, B):
    return Plan(LSTSQ, (A, B, None, None, None, None), LstsqSettings(), "operands")


def by_route(route, A, B, rtol=None):
    return evaluate(LSTSQ, (A, B, None, None, rtol, None), LstsqSettings(), (route,))


def admitted(A, B, rtol=None):
    """The mask of the items of a NumPy batch that a fast route solves without QR."""
    rtol = None if rtol is None else np.full(len(A), rtol, A.real.dtype)
    route = next(x for x in plan_of(A, B).routes if x is not Route.OWN_KERNELS)
    assert route in (Route.GRAM, Route.GRAM_IN_DOUBLE, Route.INVERSE, Route.LU, Route.TREE)
    plan = Plan(LSTSQ, (A, B, None, None, rtol, None), LstsqSettings(), (route,))
    plan._compare = lambda like: None  # On its own, a route that declines would fail that on CUDA.
    return plan.run((A, B, None, None, rtol, None))[-1] != DECLINED
