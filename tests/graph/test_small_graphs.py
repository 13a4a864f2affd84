"""The dense kernel for components of up to 64 nodes."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from support.graphs import by_fractions, by_lapack, connected
from torch.testing import assert_close

from torchsketch import graph
from torchsketch.graph import Graph, _on_small_graphs, effective_resistance

PAIRS = [[0, 5], [7, 2], [3, 3], [1, 9], [10, 11], [12, 0], [0, 5]]
FUNCTIONS = {
    "edges": effective_resistance,
    "pairs": lambda g: effective_resistance(g, PAIRS),
    "diagonal": lambda g: graph.laplacian_pinv(g).diagonal(),
    "indices": lambda g: graph.kirchhoff_index(g, per_component=True),
    "index": graph.kirchhoff_index,
    "closeness": graph.current_flow_closeness,
}


def union(rng, sizes):
    """Components whose nodes and edges are shuffled among each other."""
    firsts = np.cumsum(sizes) - sizes
    edges = np.concatenate(
        [connected(rng, n, n) + first for n, first in zip(sizes, firsts, strict=True)]
    )
    names = rng.permutation(sum(sizes))
    return names[rng.permutation(edges)], np.split(names, firsts[1:])


def test_every_size_against_lapack(library, rng):
    edges, members = union(rng, [1, 2, 3, 8, 31, 32, 33, 64, 5, 5, 17])
    weights = rng.uniform(0.1, 10, (2, len(edges)))

    def quantities(weights):
        g = Graph.from_edges(edges, weights)
        return graph.resistance_matrix(g), graph.laplacian_pinv(g).diagonal()

    for R, diagonal, row in zip(*library.call(quantities, weights), weights, strict=True):
        for nodes in members:
            number, own = np.zeros(len(R), int), np.isin(edges[:, 0], nodes)
            number[nodes] = np.arange(len(nodes))
            expected = by_lapack(len(nodes), number[edges[own]], row[own])
            assert_allclose(R[np.ix_(nodes, nodes)], expected, rtol=1e-10, atol=1e-13)
            assert_allclose(
                diagonal[nodes], expected.mean(axis=1) - expected.mean() / 2, atol=1e-11
            )
            assert np.isinf(np.delete(R[nodes], nodes, axis=1)).all()


@pytest.mark.parametrize("scale", [1e-280, 1, 1e280])
def test_twenty_decades_at_any_scale(library, rng, scale):
    edges = connected(rng, 12, 14)
    weights = 10 ** rng.uniform(-10, 10, len(edges))
    found = library.call(
        lambda x: graph.resistance_matrix(Graph.from_edges(edges, x)), weights * scale
    )
    assert_allclose(found * scale, by_fractions(12, edges, weights), rtol=1e-13)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("sizes", [[13], [6, 1, 4, 2]])
def test_zeros_and_shorts_as_by_sparse_elimination(tensors, rng, monkeypatch, name, sizes):
    edges, _ = union(rng, sizes)
    given = 10 ** rng.uniform(-2, 2, (6, len(edges)))
    given[1::2][rng.random((3, len(edges))) < 0.4] = np.inf
    given[2:][rng.random((4, len(edges))) < 0.15] = 0

    def value_and_gradient():
        resistances = tensors.array(given).requires_grad_()
        values = FUNCTIONS[name](
            Graph.from_edges(edges, resistances, num_nodes=13, resistances=True)
        )
        cotangent = torch.cos(torch.arange(values.numel())).reshape(values.shape).to(values)
        return values, *torch.autograd.grad(values, resistances, cotangent)

    found = value_and_gradient()
    monkeypatch.setattr(_on_small_graphs, "takes_dense_kernel", lambda *_: False)
    assert_close(found, value_and_gradient(), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_against_finite_differences(tensors_on_cpu, rng, name):
    g = Graph.from_edges(connected(rng, 13, 9))
    weights = torch.tensor(rng.uniform(0.5, 2, (2, g.num_edges)), requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: FUNCTIONS[name](g.with_weights(x)), weights)


def test_a_graph_has_the_same_bits_among_others(on_cpu, rng):
    edges, others = connected(rng, 9, 9), union(rng, [40, 3, 12])[0]
    weights = rng.uniform(0.5, 2, len(edges) + len(others))
    alone = effective_resistance(Graph.from_edges(edges, weights[: len(edges)]))
    among = effective_resistance(Graph.from_edges(np.r_[edges, others + 9], weights))
    assert_array_equal(among[: len(edges)], alone)


def test_a_bad_cotangent_fails_its_own_graph(tensors):
    weights = tensors.array(np.ones(4)).requires_grad_()
    R = effective_resistance(Graph.from_edges([[0, 1], [1, 2], [3, 4], [4, 5]], weights))
    (gradient,) = torch.autograd.grad(R, weights, tensors.array(np.array([np.nan, 1, 2, 3])))
    assert_array_equal(tensors.host(gradient)[2:], [-2, -3])
    assert gradient[0].isnan()
