"""Sends a quantity of many small graphs to the dense kernel, on the device of their weights."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchsketch._core import Array, backend_of
from torchsketch.graph._quantities import Quantity
from torchsketch.graph._route import takes_dense_kernel
from torchsketch.graph.exact import SmallGraphs, small_graph_runner
from torchsketch.graph.structure import require_conductances


def _for_kernel(x: Array) -> Array:
    """Return x in float64 and laid out by rows, on its GPU or else on the host."""
    backend = backend_of(x)
    if backend.place(x) != "cuda":
        return np.ascontiguousarray(backend.to_host(x), float)
    copy: Any = backend.empty(x.shape, x, backend.float64)
    copy[...] = x
    return copy


def by_dense_kernel(
    quantity: Quantity, weights: Array, cotangent: Array | None = None
) -> Array | None:
    """Return the values, or for a cotangent the gradient; None if that kernel does not serve."""
    subject, backend = quantity.subject, backend_of(weights)
    topology, has_work = subject.topology, math.prod(weights.shape) and quantity.query.size
    if not (has_work and takes_dense_kernel(topology, quantity.accuracy.method)):
        return None
    if (kind := quantity.small_kind()) is None:
        return None
    given = _for_kernel(weights)
    if (kernel := small_graph_runner(given)) is None:
        return None
    there = backend_of(given)
    if there.is_readable(given):
        require_conductances(there.to_host(given), topology.edges, shorts=True)
    has_own_pairs = len(subject.pairs) and subject.pairs is not topology.edges
    cache = subject.cache if has_own_pairs else topology.cache
    key = "small graphs", kind, there.name, kernel.card and there.cuda_index(given)
    if key not in cache:
        cache[key] = SmallGraphs(topology, kind, subject.pairs, given)
    output = cache[key].run(kernel, given, None if cotangent is None else _for_kernel(cotangent))
    if subject.progress:
        subject.progress(1)
    if there is backend:
        return backend.cast(output, weights.dtype)
    return backend.from_host(output, weights, weights.dtype)
