import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support.graphs import connected

from torchsketch import ConvergenceError, graph
from torchsketch.bench._inputs import grid
from torchsketch.graph import Graph, effective_resistance
from torchsketch.graph.iterative import _panels


@pytest.mark.parametrize("decades", [1, 8])
def test_a_seed_gives_the_same_sketch_everywhere(library, rng, monkeypatch, decades):
    edges = np.r_[connected(rng, 25, 30), [[26, 27]]]
    weights, pairs = (
        10 ** rng.uniform(0, decades, (2, len(edges))),
        np.r_[edges, [[0, 26], [0, 24]]],
    )

    def sketch(weights):
        g, options = Graph.from_edges(edges, weights), {"probes": 70, "seed": 3}
        return effective_resistance(g, pairs, **options), graph.resistance_embedding(g, **options)

    R, Z = library.call(sketch, weights)
    assert_allclose(
        np.sum((Z[:, edges[:, 0]] - Z[:, edges[:, 1]]) ** 2, axis=-1), R[:, :-2], rtol=1e-3
    )
    monkeypatch.setenv("TORCHSKETCH_KERNELS", "baseline")
    assert_allclose(R, sketch(weights)[0], rtol=0.1)
    exact = effective_resistance(Graph.from_edges(edges, weights), pairs)
    assert np.isinf(R[:, -2]).all()
    live = np.isfinite(exact) & (exact > 0)
    assert np.sqrt(np.mean((R[live] / exact[live] - 1) ** 2)) < 1.2 * np.sqrt(2 / 70)


def test_weights_are_conductances(kernels):
    g = Graph.from_edges([[0, 1], [1, 2]], [4, 0.5])
    assert effective_resistance(g, [[0, 2]], eps=0.05, method="sketch", seed=0) == pytest.approx(
        2.25, rel=0.05
    )


@pytest.mark.parametrize("eps", [0.5, 0.15])
@pytest.mark.parametrize("decades", [0, 2, 9])
def test_the_promised_coverage(rng, eps, decades):
    edges = grid(9, 9, 9)
    g = Graph.from_edges(edges, 10 ** rng.uniform(0, decades, len(edges)))
    pairs = np.r_[edges, rng.integers(0, 300, (1000, 2)) + np.array([0, 400])]
    ratios = effective_resistance(
        g, pairs, eps=eps, method="sketch", seed=0
    ) / effective_resistance(g, pairs)
    assert np.mean(np.abs(ratios - 1) <= eps) >= 0.99


def test_auto_is_exact_where_that_is_cheaper_and_progress_is_told():
    g, shares = Graph.from_edges(grid(20, 20)), []
    assert_allclose(effective_resistance(g, eps=0.1), effective_resistance(g), rtol=1e-14)
    effective_resistance(g, probes=9000, progress=shares.append)
    assert shares[0] < shares[-1] == 1


def test_a_solve_that_does_not_converge_says_so(kernels, monkeypatch):
    monkeypatch.setattr(_panels, "_MOST_ITERATIONS", 1)
    with pytest.raises(ConvergenceError, match="did not reach"):
        effective_resistance(Graph.from_edges(grid(60, 60)), probes=400)


def test_sparsification_keeps_the_spectrum():
    g = Graph.from_networkx(nx.barbell_graph(300, 1))
    sparse = graph.sparsify(g, 0.6, seed=0)
    assert sparse.num_edges < g.num_edges / 2
    values = scipy.linalg.eigvalsh(*(x.laplacian().toarray()[1:, 1:] for x in (sparse, g)))
    assert np.abs(values - 1).max() < 0.6
