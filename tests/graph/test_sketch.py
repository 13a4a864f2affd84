from functools import partial

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose
from support.graphs import by_lapack, connected, dense_laplacian
from torch.testing import assert_close

from torchsketch import ConvergenceError, graph
from torchsketch.bench._inputs import grid
from torchsketch.graph import Graph, _route, effective_resistance
from torchsketch.graph.iterative import _solver


def by_formula(edges, weights, Z, u, v):
    """The exact local part, plus the squared distance between rows of D^-1 W Z."""
    for w, points in zip(weights, Z, strict=True):
        L = dense_laplacian(len(points), edges, w)
        d, W = np.diag(L), np.diag(np.diag(L)) - L
        local = 1 / d[u] + 1 / d[v] - 2 * W[u, v] / d[u] / d[v]
        yield local + np.sum(((W[u] / d[u] - W[v] / d[v]) @ points) ** 2)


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
    for found, (u, v) in zip(R[:, :-2].T, edges, strict=True):
        if u != v:
            assert_allclose(found, [*by_formula(edges, weights, Z, u, v)], rtol=1e-3)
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
    monkeypatch.setattr(_solver, "MOST_ITERATIONS", 1)
    with pytest.raises(ConvergenceError, match=r'did not reach.*method="elimination"'):
        effective_resistance(Graph.from_edges(grid(60, 60)), probes=400)


def test_sparsification_keeps_the_spectrum():
    g = Graph.from_edges(list(nx.barbell_graph(300, 1).edges))
    sparse = graph.sparsify(g, 0.6, seed=0)
    assert sparse.num_edges < g.num_edges / 2
    values = scipy.linalg.eigvalsh(*(x.laplacian().toarray()[1:, 1:] for x in (sparse, g)))
    assert np.abs(values - 1).max() < 0.6


def relative_rms(found, exact):
    return np.sqrt(np.mean((found / exact - 1) ** 2))


SHAPES = {
    "social": lambda: np.array(nx.barabasi_albert_graph(1500, 8, seed=0).edges),
    "mesh": lambda: grid(10, 10, 10),
    "sparse": lambda: connected(np.random.default_rng(0), 1500, 500),
}


def weighted(rng, shape, decades):
    edges = SHAPES[shape]()
    edges = edges[edges[:, 0] != edges[:, 1]]
    return Graph.from_edges(edges, 10 ** rng.uniform(0, decades, len(edges)))


@pytest.mark.parametrize(("shape", "saving"), [("social", 50), ("mesh", 15), ("sparse", 10)])
def test_only_what_is_not_local_is_sketched(rng, shape, saving):
    g = weighted(rng, shape, 0.3)
    found = effective_resistance(g, probes=64, seed=0)
    assert relative_rms(found, effective_resistance(g)) < np.sqrt(2 / 64 / saving)


def test_elimination_comes_first_alike_everywhere(library, rng, monkeypatch):
    edges = connected(rng, 60, 90)
    weights = 10 ** rng.uniform(0, 2, len(edges))

    def sketch(weights):
        return effective_resistance(Graph.from_edges(edges, weights), probes=3000, seed=0)

    found = library.call(sketch, weights)
    monkeypatch.setenv("TORCHSKETCH_KERNELS", "baseline")
    assert_allclose(found, sketch(weights), rtol=3e-3)
    assert_allclose(found, by_lapack(60, edges, weights)[tuple(edges.T)], rtol=0.04, atol=1e-12)


def test_a_graph_that_eliminates_whole_is_exact(kernels, rng):
    g = Graph.from_edges(grid(2, 40), 10 ** rng.uniform(0, 12, 118))
    assert_allclose(effective_resistance(g, probes=1), effective_resistance(g), rtol=1e-12)


@pytest.mark.parametrize("decades", [0, 1, 6])
@pytest.mark.parametrize("shape", SHAPES)
def test_stopping_early_keeps_the_guarantee(rng, shape, decades):
    g, shares = weighted(rng, shape, decades), []
    exact = effective_resistance(g)
    for seed in range(3):
        found = effective_resistance(
            g, eps=0.15, method="sketch", seed=seed, progress=shares.append
        )
        assert np.mean(np.abs(found / exact - 1) <= 0.15) >= 0.995
    if shape != "sparse" and decades == 0:
        assert max(x for x in shares if x < 1) < 0.3


@pytest.fixture
def always_sketched(monkeypatch):
    monkeypatch.setattr(_route, "_sketch_pays", lambda _: True)


SKETCHED = {
    "diagonal": lambda g, **options: graph.laplacian_pinv(g).diagonal(**options),
    "kirchhoff": graph.kirchhoff_index,
    "closeness": graph.current_flow_closeness,
    "commute": graph.commute_time,
    "from one": lambda g, **options: graph.resistances_from(g, 0, **options)[1:],
    "edges": effective_resistance,
}


@pytest.mark.parametrize("name", SKETCHED)
@pytest.mark.parametrize("shape", ["mesh", "sparse"])
def test_values_and_gradients_with_eps(always_sketched, rng, shape, name):
    g = weighted(rng, shape, 1.5)
    weights = torch.tensor(g.weights * 1e-20, requires_grad=True)
    exact, found = (
        SKETCHED[name](g.with_weights(weights), **x) for x in ({}, {"eps": 0.12, "seed": 0})
    )
    assert ((found / exact - 1).abs() <= 0.12).double().mean() >= 0.99
    assert not torch.equal(found, exact)
    cotangent = torch.rand_like(exact) / exact.detach()
    right, estimate = (
        torch.autograd.grad(x, weights, cotangent)[0] * weights for x in (exact, found)
    )
    assert (estimate - right).norm() < 0.1 * right.norm()


def test_the_sketched_diagonal_of_several_components(always_sketched, rng):
    edges = np.r_[connected(rng, 9, 9), connected(rng, 4, 3) + 10]
    weights = torch.tensor(rng.uniform(1, 5, len(edges)), requires_grad=True)
    g, options = Graph.from_edges(edges, weights), {"eps": 0.02, "seed": 0}
    for function in (SKETCHED["diagonal"], partial(graph.kirchhoff_index, per_component=True)):
        exact, found = function(g), function(g, **options)
        assert_close(found, exact, rtol=0.02, atol=0)
        cotangent = torch.randn_like(exact)
        right, estimate = (torch.autograd.grad(x, weights, cotangent)[0] for x in (exact, found))
        assert (estimate - right).norm() < 0.03 * right.norm()
