"""Terminals, short circuits, potentials and currents."""

import networkx as nx
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from support.graphs import by_lapack, connected, dense_laplacian
from torch.testing import assert_close

from torchsketch import graph, nn
from torchsketch.graph import Graph, _route, effective_resistance, solve_circuit


@pytest.fixture(params=["by elimination", "iteratively"])
def route(request, monkeypatch):
    if request.param == "iteratively":
        for name in ("_NEGLIGIBLE_WORK", "_SOLVE_WORK"):
            monkeypatch.setattr(_route, name, -1)


def by_dense_solve(size, edges, weights, currents, fixed, potentials):
    system, sides = dense_laplacian(size, edges, weights), currents.copy()
    system[fixed], sides[fixed] = np.eye(size)[fixed], potentials
    x = np.linalg.solve(system, sides)
    return x, weights * (x[edges[:, 0]] - x[edges[:, 1]])


def test_against_a_dense_solve(library, route, rng):
    edges, fixed = connected(rng, 30, 25), [7, 2, 19]
    weights, currents = 10 ** rng.uniform(-1, 1, (2, len(edges))), rng.standard_normal((3, 1, 30))
    potentials = rng.standard_normal((2, 3))
    x, flows = library.call(
        lambda w, f, p: solve_circuit(
            Graph.from_edges(edges, w), currents=f, fixed=fixed, potentials=p
        ),
        *(weights, currents, potentials),
    )
    for i, j in np.ndindex(3, 2):
        expected = by_dense_solve(30, edges, weights[j], currents[i, 0], fixed, potentials[j])
        assert_allclose(np.r_[x[i, j], flows[i, j]], np.concatenate(expected), atol=1e-8)
        assert_array_equal(x[i, j, fixed], potentials[j])


def test_ground_floating_components_and_complex_currents():
    g = Graph.from_edges([[0, 1], [2, 1], [3, 4]], [1, 2, 4], num_nodes=6, resistances=True)
    x, flows = solve_circuit(g, currents=[[1j, 0, 0, 1, -1, 0]] * 2, fixed=[2])
    assert_allclose(x, [[3j, 2j, 0, 2, -2, 0]] * 2, atol=1e-14)
    assert_allclose(flows, [[1j, -1j, 1]] * 2)


def test_both_directions_of_an_edge_carry_its_whole_current():
    g = Graph.from_edge_index([[0, 1, 1, 2], [1, 0, 2, 1]], [2, 2, 0, 0], resistances=True)
    assert_allclose(solve_circuit(g, fixed=[0, 2], potentials=[6, 0])[1], [3, -3, 3, -3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"currents": [1, 0, -1]}, "component of node 0 sum to 1"),
        ({"currents": [1, 0, 0], "fixed": [2]}, "component of node 0 sum to 1"),
        ({"currents": [1, -1]}, r"currents must have shape \(..., 3\)"),
        ({"fixed": [0, 0]}, "twice"),
        ({"fixed": [0, 2], "potentials": [1, 2, 3]}, r"potentials must have shape \(..., 2\)"),
        ({"fixed": [0, 1], "potentials": [1, 2]}, "edge 0 .* short circuit"),
        ({"potentials": [1]}, "not given"),
        ({}, "nothing drives"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        solve_circuit(Graph.from_edges([[0, 1], [1, 2]], [0, np.inf], resistances=True), **options)


@pytest.mark.parametrize("has_shorts", [False, True])
def test_derivatives_of_a_circuit(rng, has_shorts):
    edges = connected(rng, 8, 6)
    mask = torch.tensor(np.arange(len(edges)) % 5 > 0 if has_shorts else 1)
    given = [torch.tensor(rng.uniform(1, 2, n), requires_grad=True) for n in (len(edges), 8, 1)]

    def solved(r, currents, potentials):
        g = Graph.from_edges(edges, r * mask, resistances=True)
        held = torch.cat([potentials, potentials * (1 if has_shorts else 2)])
        return torch.cat(solve_circuit(g, currents=currents, fixed=[1, 6], potentials=held))

    assert torch.autograd.gradcheck(solved, given, fast_mode=True)
    assert torch.autograd.gradgradcheck(solved, given, fast_mode=True)
    expected = torch.autograd.grad(solved(*given).square().sum(), given[0])[0]
    assert_close(torch.func.grad(lambda *x: solved(*x).square().sum())(*given), expected)


def test_a_short_circuit_in_a_triangle():
    g = Graph.from_edges([[0, 1], [1, 2], [2, 0]], [0, 2, 2], resistances=True)
    for options in ({}, {"probes": 4}):
        assert_array_equal(effective_resistance(g.with_weights(g.weights), **options), [0, 1, 1])
    for refused in (g.laplacian, lambda: graph.commute_time(g), lambda: nn.EffectiveResistance(g)):
        with pytest.raises(ValueError, match=r"graph\.contract"):
            refused()
    joined, _ = graph.contract(g, [[0, 1]])
    assert_allclose(joined.laplacian().toarray(), [[1, -1], [-1, 1]])
    assert_allclose(graph.commute_time(joined), [0, 2, 2])


def _potentials_and_currents(g):
    sources = torch.arange(g.num_nodes).double().sin()
    found = solve_circuit(g, currents=sources, fixed=[0, 11], potentials=[1.0, 1.0])
    return torch.cat(found, dim=-1)


LIMITS = {
    "edges": effective_resistance,
    "matrix": graph.resistance_matrix,
    "inverse": lambda g: graph.laplacian_pinv(g).to_dense(),
    "diagonal": lambda g: graph.laplacian_pinv(g).diagonal(),
    "kirchhoff": graph.kirchhoff_index,
    "closeness": graph.current_flow_closeness,
    "lambda_2": graph.algebraic_connectivity,
    "circuit": _potentials_and_currents,
}


@pytest.mark.parametrize("name", LIMITS)
def test_zero_resistances_are_the_limit_of_small_ones(rng, name):
    edges = connected(rng, 20, 20)
    r, is_short = rng.uniform(1, 2, (2, len(edges))), rng.random((2, len(edges))) < 0.3

    def with_gradient(small):
        given = torch.tensor(np.where(is_short, small, r), requires_grad=True)
        found = LIMITS[name](Graph.from_edges(edges, given, resistances=True))
        return found, torch.autograd.grad(found.sin().sum(), given)[0]

    (found, gradient), (near, near_gradient) = with_gradient(0), with_gradient(1e-7)
    assert_close(found, near, rtol=1e-4, atol=1e-5)
    assert_close(gradient, near_gradient * torch.tensor(~is_short), rtol=1e-3, atol=1e-4)


def test_bounds_and_embeddings_see_shorts(rng):
    edges = connected(rng, 20, 20)
    g = Graph.from_edges(edges, rng.integers(0, 3, len(edges)), resistances=True)
    R, Z = effective_resistance(g), graph.resistance_embedding(g, probes=3000, seed=0)
    assert_allclose(graph.resistance_bounds(g, hops=20), [R, R])
    assert_allclose(np.sum((Z[edges[:, 0]] - Z[edges[:, 1]]) ** 2, axis=1), R, rtol=0.1)
    assert_allclose(Z.sum(axis=0), 0, atol=1e-12)


def test_sets_of_nodes_as_terminals():
    g = Graph.from_raster(np.ones((5, 9)))
    left, right = (g.index_of([(row, column) for row in range(5)]) for column in (0, 8))
    joined, index = graph.contract(g, [left[:3], set(left[2:].tolist()), right, []])
    assert (joined.num_nodes, joined.labels[index[44]]) == (37, (0, 8))
    assert_allclose(effective_resistance(joined, [index[[0, 44]]]), 8 / 5)
    with pytest.raises(ValueError, match="list of lists"):
        graph.contract(g, [0, 1])


def test_against_networkx_and_a_walk(route, rng):
    G = nx.connected_watts_strogatz_graph(90, 4, 0.3, seed=0)
    nx.set_edge_attributes(G, {e: rng.uniform(0.2, 5) for e in G.edges}, "weight")
    g = Graph.from_networkx(G)
    expected = nx.current_flow_closeness_centrality(G, weight="weight")
    assert_allclose(graph.current_flow_closeness(g), [expected[v] for v in G], rtol=1e-8)
    assert_allclose(graph.resistances_from(g, 5), by_lapack(90, g.edges, g.weights)[5], atol=1e-9)
    L = g.laplacian().toarray()

    def hitting_time(start, end):
        others = np.arange(90) != end
        return np.linalg.solve(L[others][:, others], np.diag(L)[others])[start - (start > end)]

    assert_allclose(graph.commute_time(g, [[3, 40]]), hitting_time(3, 40) + hitting_time(40, 3))


def test_several_components_give_zeros_infinities_and_finite_gradients():
    weights = torch.tensor([1.0, 1, 5], requires_grad=True)
    g = Graph.from_edges([[0, 1], [1, 2], [3, 4]], weights, num_nodes=6)
    times = graph.commute_time(g, [[0, 2], [3, 4], [5, 0]])
    closeness = graph.current_flow_closeness(g)
    assert (times.tolist(), closeness.tolist()) == ([8, 2, np.inf], [0] * 6)
    assert_close(torch.autograd.grad(times[:2].sum() + closeness.sum(), weights)[0], torch.zeros(3))


def test_one_node_to_all_keeps_the_digits_of_small_resistances(rng):
    r = 10 ** rng.uniform(-10, 10, 299)
    g = Graph.from_edges(np.c_[:299, 1:300], r, resistances=True)
    expected = np.r_[np.cumsum(r[:100][::-1])[::-1], 0, np.cumsum(r[100:])]
    assert_allclose(graph.resistances_from(g, 100), expected, rtol=1e-12)


def test_a_file_may_hold_a_short_circuit(tmp_path):
    (path := tmp_path / "triangle.txt").write_text("a b 0\nb a 0\nb c 2\nc b 2\nc a 2\na c 2\n")
    assert_array_equal(effective_resistance(graph.read_graph(path, resistances=True)), [0, 1, 1])


def test_the_current_of_a_heavy_edge_in_single_precision():
    g = Graph.from_edges([[0, 1], [1, 2], [2, 3]], np.float32([1, 1e7, 1]))
    _, flows = solve_circuit(g, fixed=[0, 3], potentials=[1, 0])
    assert flows.dtype == np.float32
    assert_allclose(flows, 1 / (2 + 1e-7), rtol=2e-7)
