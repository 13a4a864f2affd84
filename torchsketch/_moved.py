"""Where pickles of earlier versions look for classes that now live elsewhere.

A pickle names the module of each class in it. Each old name stays importable, if need be as a
module that holds only those classes.
"""

from __future__ import annotations

import sys
from types import ModuleType

from torchsketch._core import ConvergenceError, Stream
from torchsketch.graph import Factored
from torchsketch.graph.iterative import Probes
from torchsketch.graph.structure import Graph, GraphWarning, Topology
from torchsketch.linalg import EighResult, LstsqResult, QRResult, Signs, SVDResult
from torchsketch.native import KernelWarning
from torchsketch.sketch import CUR

_CLASSES: dict[str, list[type]] = {
    "backends._philox": [Stream],
    "backends._selection": [KernelWarning],
    "backends._signs": [Signs],
    "backends.native._signs": [Signs],
    "backends.native.jobs._selection": [KernelWarning],
    "graph._directions": [GraphWarning],
    "graph._graph": [Graph],
    "graph._primitives": [Factored],
    "graph._sketch": [Probes],
    "graph._topology": [Topology],
    "linalg._decompositions": [EighResult, QRResult, SVDResult],
    "linalg._lstsq": [LstsqResult],
    "linalg._preconditioner": [ConvergenceError],
    "sketch._decompositions": [CUR],
}


def keep_old_names() -> None:
    for name, classes in _CLASSES.items():
        module = sys.modules.setdefault(f"torchsketch.{name}", ModuleType(f"torchsketch.{name}"))
        vars(module).update({kind.__name__: kind for kind in classes})
