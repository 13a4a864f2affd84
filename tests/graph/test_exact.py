import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.graphs import by_fractions, by_lapack, connected, dense_laplacian

from torchsketch import graph
from torchsketch._core import _memory
from torchsketch.bench._inputs import grid
from torchsketch.graph import Graph, _route, effective_resistance
from torchsketch.graph.exact import _elimination

pytestmark = [pytest.mark.sanitize, pytest.mark.usefixtures("kernels")]


def test_the_papers_path():
    g, pairs = Graph.from_edges([[0, 1], [1, 2], [2, 3]]), [[0, 1], [0, 2], [0, 3]]
    printed = [[7, 1, -3, -5], [1, 3, -1, -3], [-3, -1, 3, 1], [-5, -3, 1, 7]]
    assert_allclose(8 * graph.laplacian_pinv(g).to_dense(), printed)
    assert_allclose(effective_resistance(g, pairs), [1, 2, 3])
    assert_allclose(graph.resistance_bounds(g, pairs)[0], [1, 1.5, 2])
    assert graph.algebraic_connectivity(g) == pytest.approx(2 - 2**0.5)
    assert graph.resistance_gamma(g) == pytest.approx(2 + 2**0.5)


@pytest.mark.parametrize(
    ("made", "resistance", "kirchhoff"),
    [
        (nx.path_graph(90), lambda k: k, (90**3 - 90) / 6),
        (nx.cycle_graph(90), lambda k: k * (90 - k) / 90, (90**3 - 90) / 12),
        (nx.star_graph(89), lambda k: k**0, 89**2),
        (nx.complete_graph(90), lambda k: 2 / 90 * k**0, 89),
    ],
)
def test_closed_forms(made, resistance, kirchhoff):
    g, k = Graph.from_networkx(made), np.arange(1, 90)
    assert_allclose(effective_resistance(g, np.c_[0 * k, k]), resistance(k), rtol=1e-12)
    assert graph.kirchhoff_index(g) == pytest.approx(kirchhoff, rel=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_weights_over_twenty_decades(seed):
    rng = np.random.default_rng(seed)
    edges = connected(rng, 10, 12)
    weights = 10 ** rng.uniform(-10, 10, len(edges))
    found = graph.resistance_matrix(Graph.from_edges(edges, weights))
    assert_allclose(found, by_fractions(10, edges, weights), rtol=1e-14)


def test_wide_weights_on_a_path():
    g = Graph.from_edges([[0, 1], [1, 2], [2, 3]], [1, 1e-16, 1])
    assert_allclose(effective_resistance(g, [[0, 3], [2, 3]]), [1e16, 1])


@pytest.mark.parametrize("iterative", [False, True])
def test_everything_against_lapack(rng, monkeypatch, iterative):
    edges = connected(rng, 120, 700)
    weights, pairs = rng.uniform(0.1, 3, len(edges)), rng.integers(0, 120, (90, 2))
    g, R = Graph.from_edges(edges, weights), by_lapack(120, edges, weights)
    L, f = dense_laplacian(120, edges, weights), rng.standard_normal((120, 3))
    if iterative:
        for name in ("_NEGLIGIBLE_WORK", "_SOLVE_WORK"):
            monkeypatch.setattr(_route, name, -1)
    for chosen in (edges[:70], pairs, pairs[:3]):
        assert_allclose(effective_resistance(g, chosen), R[tuple(chosen.T)], atol=1e-12)
    X, inverse = np.linalg.pinv(L, 1e-10), graph.laplacian_pinv(g)
    assert_allclose(inverse @ f, X @ f, atol=1e-9)
    assert_allclose(inverse.diagonal(), np.diag(X), atol=1e-9)
    assert graph.algebraic_connectivity(g) == pytest.approx(np.linalg.eigvalsh(L)[1], rel=1e-8)
    kept = rng.permutation(120)[:9]
    reduced = graph.kron_reduce(g, kept)
    assert list(reduced.labels) == kept.tolist()
    assert_allclose(graph.resistance_matrix(reduced), R[np.ix_(kept, kept)], atol=1e-12)


def test_components_isolated_nodes_and_a_batch_with_zero_weights():
    edges = [[0, 1], [1, 2], [3, 4], [2, 2], [1, 0], [0, 2]]
    g = Graph.from_edges(edges, [[1, 1, 1, 5, 0, 0], [1, 0, 2, 5, 1, 0]], num_nodes=6)
    found = effective_resistance(g, [[0, 2], [0, 3], [5, 5], [1, 0], [4, 5]])
    assert_allclose(found, [[2, np.inf, 0, 1, np.inf], [np.inf, np.inf, 0, 0.5, np.inf]])
    dense = [np.linalg.pinv(dense_laplacian(6, g.edges, w), 1e-9) for w in g.weights]
    assert_allclose(graph.laplacian_pinv(g).to_dense(), dense, atol=1e-14)
    assert_allclose(graph.laplacian_pinv(g).diagonal(), np.diagonal(dense, 0, 1, 2), atol=1e-14)
    assert_array_equal(graph.kirchhoff_index(g), np.inf)
    assert_allclose(graph.kirchhoff_index(g, per_component=True), [[4, 1, 0], [np.inf, 0.5, 0]])
    assert_array_equal(graph.algebraic_connectivity(g), 0)


@pytest.mark.parametrize("size", [0, 3])
def test_no_edges(size):
    g = Graph.from_edges([], num_nodes=size)
    assert effective_resistance(g).shape == (0,)
    assert_array_equal(graph.laplacian_pinv(g).diagonal(), np.zeros(size))
    assert_array_equal(graph.resistance_embedding(g, probes=2), np.zeros((size, 2)))


def test_what_cannot_fit_is_solved_iteratively_or_refused(monkeypatch):
    g = Graph.from_edges(grid(7, 7, 7))
    expected = effective_resistance(Graph.from_edges(g.edges), [[0, 342]])
    for module in (_memory, _elimination):
        monkeypatch.setattr(module, "memory_budget", lambda: 100_000)
    assert_allclose(effective_resistance(g, [[0, 342]]), expected)
    with pytest.raises(MemoryError, match=r"343 nodes needs .* GB.*pass pairs"):
        graph.resistance_matrix(g)
    with pytest.raises(MemoryError, match="use resistance_embedding"):
        graph.kirchhoff_index(g)


@pytest.mark.parametrize("seed", range(4))
def test_bounds_enclose_and_tighten(seed):
    rng = np.random.default_rng(seed)
    edges, pairs = connected(rng, 40, 15), rng.integers(0, 42, (40, 2))
    g = Graph.from_edges(edges, 10 ** rng.uniform(-2, 2, len(edges)), num_nodes=42)
    pairs, L = np.r_[pairs, edges[:20]], g.laplacian().toarray()
    R, before = effective_resistance(g, pairs), 0
    for hops in (0, 1, 2, 40):
        lower, upper = graph.resistance_bounds(g, pairs, hops=hops)
        assert np.all(
            (before <= lower * (1 + 1e-12))
            & (lower <= R * (1 + 1e-12))
            & (upper * (1 + 1e-12) >= R)
        )
        assert_array_equal(np.isfinite(upper), np.isfinite(R))
        before = lower
    assert_allclose([lower, upper], [R, R])
    a, b = edges[20]
    S = np.flatnonzero(L[[a, b]].any(axis=0))
    for hops, nodes in enumerate([np.array([a, b]), S]):
        d = (nodes == a) * 1.0 - (nodes == b)
        expected = d @ np.linalg.solve(L[np.ix_(nodes, nodes)], d)
        assert graph.resistance_bounds(g, [[a, b]], hops=hops)[0] == pytest.approx(expected)


def test_intervals_decide_orderings_where_gamma_cannot(rng):
    g = Graph.from_edges(edges := connected(rng, 40, 60))
    R, order = effective_resistance(g), graph.compare_resistances(g, edges, edges[::-1], hops=2)
    assert np.ptp(graph.resistance_bounds(g)[0]) < graph.resistance_gamma(g)
    assert np.mean(order != 0) > 0.5
    assert_array_equal(order[order != 0], np.sign(R - R[::-1])[order != 0])


def test_the_papers_two_sided_sketch_gives_poor_lower_bounds(rng):
    g = Graph.from_edges(connected(rng, 40, 60))
    R, sketched = graph.resistance_matrix(g), graph.resistance_matrix(g, rank=10, seed=0)
    assert np.all(sketched <= R + 1e-12)
    assert np.median(sketched[R > 0] / R[R > 0]) < 0.3
    assert_allclose(graph.resistance_matrix(g, rank=39, seed=0), R, atol=1e-8)
