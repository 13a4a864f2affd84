"""The Laplacian solver that spans the grid, on the emulator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.graphs import connected, dense_laplacian

from torchsketch import ConvergenceError
from torchsketch.bench._inputs import grid
from torchsketch.graph import Graph, effective_resistance
from torchsketch.graph.iterative import _grid, _placement, _solver, _tiles, approximate_factor
from torchsketch.graph.structure import Topology
from torchsketch.linalg import trusted_runner

pytest.importorskip("cuda.bindings")


@pytest.mark.parametrize("merged_nodes", [0, 30, 512])
def test_a_graph_with_a_hub_against_a_dense_solve(emulated, rng, merged_nodes):
    edges = np.r_[connected(rng, 90, 60), np.c_[np.zeros(89, int), 1:90]]
    topology, like = Topology(90, edges), np.zeros(1)
    weights, currents = (
        10 ** rng.uniform(-2, 2, len(topology.links)),
        topology.centred(rng.random((90, 2))),
    )
    kernels = trusted_runner(like, "graph", _placement.known_solves)
    factor = approximate_factor(topology, weights)
    found = _grid.GridSolver(topology, weights, factor, like, kernels, merged_nodes).solve(
        currents, 1e-9
    )
    expected = np.linalg.solve(dense_laplacian(90, topology.links, weights) + 1, currents)
    assert_allclose(topology.centred(found), expected, atol=1e-7)


@pytest.mark.parametrize("sides", [(150, 150), (30, 30, 30)])
def test_the_stages_are_few_and_follow_their_inputs(sides):
    topology = Graph.from_edges(grid(*sides))._topology
    factor = approximate_factor(topology, np.ones(len(topology.links)))
    for rows, stages in _tiles.sweeps(factor, _tiles.MERGED_NODES):
        assert len(stages) <= 60
        is_done = np.zeros(topology.size + _tiles.MERGED_NODES, bool)
        for stage in stages:
            first, past = rows.tiles[[stage.first_tile, stage.first_tile + stage.tile_count]]
            assert is_done[rows.columns[rows.starts[first] : rows.starts[past]]].all()
            is_done[topology.size :] = False
            is_done[rows.places[first:past]] = True
        assert is_done[: topology.size].all()


def test_the_factor_stays_on_the_device_and_panels_follow_free_memory(emulated, rng, monkeypatch):
    g, pairs = Graph.from_edges(connected(rng, 20, 20)), [[0, 19], [3, 18], [2, 17]]

    def sketch(g):
        before = emulated.variable("launches").value
        R = effective_resistance(g, pairs, probes=96, seed=0)
        return R, emulated.variable("launches").value - before

    sketch(g)
    monkeypatch.setattr(_placement, "approximate_factor", None)
    wide, few = sketch(g.with_weights(2 * g.weights))
    monkeypatch.setattr(_grid, "_LEAST_BYTES", 0)
    monkeypatch.setattr(emulated.variable("free_bytes"), "value", 1000)
    narrow, many = sketch(g)
    assert_allclose(narrow, 2 * wide, rtol=1e-5)
    assert many > 2 * few
    with pytest.raises(TypeError, match="not callable"):
        sketch(g.with_weights(rng.uniform(1, 2, g.num_edges)))


def test_a_solve_that_does_not_converge_says_so(emulated, rng, monkeypatch):
    g = Graph.from_edges(grid(7, 7))
    effective_resistance(g, [[0, 48]], probes=32, seed=0)
    monkeypatch.setattr(_solver, "MOST_ITERATIONS", 1)
    with pytest.raises(ConvergenceError, match="elimination"):
        effective_resistance(g, [[0, 48]], probes=32, seed=0)
