"""Resistance sketches in the model. Most blocks are not run, so the host counts the iterations."""

import itertools
import os
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch

from gpu_model.tally import LibraryCall, Tally, on_card
from torchsketch._core import stream_for
from torchsketch.bench._inputs import grid
from torchsketch.graph import Graph, effective_resistance, read_graph
from torchsketch.graph.iterative import Probes, _grid, _placement
from torchsketch.linalg import trusted_runner

PROBES, TARGET = 128, 10
_BUDGET = 100_000


def power_law(size, links=3):
    """Node v joins earlier ones, node u with a chance of 1 / sqrt(u): degrees fall as d^-3."""
    rng, nodes = np.random.default_rng(0), np.arange(1, size).repeat(links)
    return np.stack([nodes, (nodes * rng.random(len(nodes)) ** 2).astype(int)], axis=1)


def _roads():
    return read_graph(Path(os.environ["TORCHSKETCH_DATA"], "graphs", "NY.gr.xz")).edges


GRAPHS = {
    "a 1000x1000 grid": lambda: grid(1000, 1000),
    **({"NY": _roads} if os.environ.get("TORCHSKETCH_DATA") else {}),
    "a power-law graph of 500,000": lambda: power_law(500_000),
}


class Sketch(NamedTuple):
    tally: Tally
    iterations: int
    #: Measured: the factor, and its layout for the kernels.
    set_up_seconds: float
    #: An iteration reads the adjacency matrix, and reads and writes x, r and p.
    bound_seconds: float
    #: Conjugate gradients with a diagonal preconditioner in torch, if they took no more iterations.
    plain_seconds: float


def _plain_iteration(topology):
    """A product, two inner products, a scaling and three updates pass over 17 sets of vectors."""
    return LibraryCall(
        "cg", 17 * 4 * PROBES * topology.size + 24 * len(topology.links), 0, "single", 7
    )


def sketched(edges, card):
    """Every edge and one distant pair. So nothing is eliminated, and iterations take all nodes."""
    torch.set_num_threads(1)
    g, like = Graph.from_edges(edges, torch.ones(len(edges))), np.zeros(1)
    topology, pairs = g._topology, np.r_[edges, [[edges[len(edges) // 2, 0], edges.max()]]]
    weights = topology.link_weights(np.ones(len(edges)))
    host = _placement.sketch_solver(topology, weights / weights.max(), like)
    tolerance = Probes(PROBES, stream_for(0), like).tolerance
    host.distances(topology.links[:1], range(PROBES), stream_for(0), tolerance, False)
    looks, converged = itertools.count(1), _grid._Panels.has_converged

    def after_the_hosts_iterations(panels):
        converged(panels)
        return next(looks) % host.iterations == 0

    with on_card(card, _BUDGET, samples=True) as tally, pytest.MonkeyPatch.context() as patch:
        patch.setattr(_grid._Panels, "has_converged", after_the_hosts_iterations)
        with tally.paused():
            trusted_runner(g.weights, "graph", None)  # compiles
            start = time.perf_counter()
            _placement.sketch_solver(topology, weights / weights.max(), g.weights)
            seconds = time.perf_counter() - start
        with np.errstate(invalid="ignore"):
            effective_resistance(g, pairs, probes=PROBES, seed=0)
    size = 6 * 4 * PROBES * topology.size + 16 * len(topology.links)
    bound = host.iterations * size / card.bytes_per_second
    plain = host.iterations * _plain_iteration(topology).seconds(card)
    return Sketch(tally, host.iterations, seconds, bound, plain)
