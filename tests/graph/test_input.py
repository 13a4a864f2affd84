import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal

from torchsketch.graph import Graph, GraphWarning, effective_resistance
from torchsketch.graph.structure._topology import sorting_order

W = np.array([[0, 4, 0, 0], [4, 7, 0.5, 0], [0, 0.5, 0, 0], [0, 0, 0, 0]])
L = np.diag(W.sum(1)) - W


@pytest.mark.parametrize(
    "make",
    [
        lambda: Graph.from_edges([[1, 0], [0, 1], [1, 1], [1, 2], [0, 3]], [1, 3, 7, 0.5, 0]),
        lambda: Graph.from_edges([[0, 1], [1, 2]], [0.25, 2], num_nodes=4, resistances=True),
        lambda: Graph.from_adjacency(W),
        lambda: Graph.from_adjacency(np.triu(W)),
        lambda: Graph.from_adjacency(scipy.sparse.csc_matrix(W)),
        lambda: Graph.from_adjacency(torch.tensor(W).to_sparse()),
        lambda: Graph.from_laplacian(torch.tensor(L)),
        lambda: Graph.from_laplacian(scipy.sparse.coo_array(L)),
        lambda: Graph.from_networkx(nx.from_numpy_array(W)),
        lambda: Graph.from_networkx(nx.from_numpy_array(W, create_using=nx.DiGraph)),
        lambda: Graph.from_edge_index(
            torch.tensor(W).nonzero().T, torch.tensor(W[W > 0]), num_nodes=4
        ),
        lambda: pickle.loads(pickle.dumps(Graph.from_adjacency(W))),
    ],
)
def test_every_form_gives_one_graph(make):
    g = make()
    assert_allclose(g.laplacian().toarray(), L)
    assert_allclose(effective_resistance(g, [[0, 2], [0, 3]]), [2.25, np.inf])


def test_results_follow_the_input(library):
    index = library.array(np.array([[1, 2, 0, 1], [0, 1, 1, 2]]))
    g = Graph.from_edge_index(index, library.array(np.array([4, 0.5, 4, 0.5], np.float32)))
    assert_array_equal(library.host(g.edges).T, library.host(index))
    found = library.host(effective_resistance(g))
    assert found.dtype == np.float32
    assert_allclose(found, [0.25, 2, 0.25, 2])


def test_incidence_and_labels():
    g = Graph.from_networkx(nx.MultiGraph([("a", "b"), ("a", "b"), ("b", "c")]))
    assert (g.labels, g.num_edges) == (["a", "b", "c"], 3)
    assert_array_equal(g.incidence().toarray(), [[-1, 1, 0], [-1, 1, 0], [0, -1, 1]])


def test_what_was_done_with_odd_matrices_is_said():
    with pytest.warns(GraphWarning, match="1 pairs with different weights"):
        assert Graph.from_adjacency([[0, 1], [3, 0]]).weights == 2
    with pytest.warns(GraphWarning, match="diagonal was ignored"):
        Graph.from_laplacian(L + np.eye(4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: Graph.from_edges([[0, 1], [1, 2]], [1, -2]),
            r"edge 1 \(1, 2\) has the conductance -2",
        ),
        (lambda: Graph.from_edges([[0, 1]], [[1], [np.nan]]), r"edge 0 \(0, 1\) in item \(1,\)"),
        (lambda: Graph.from_edges([[0, 1]], [0], resistances=True), "conductance inf"),
        (lambda: Graph.from_edges([[0, 1], [1, 5]], num_nodes=3), r"1 is \(1, 5\).*0 to 2"),
        (lambda: Graph.from_edges([[0, -1]]), r"0 is \(0, -1\)"),
        (lambda: Graph.from_edges([[0, 1]], [1, 2]), "one for each edge"),
        (lambda: Graph.from_edge_index(np.zeros((3, 2), int)), r"shape \(2, m\)"),
        (lambda: effective_resistance(Graph.from_adjacency(W), [[0, 4]]), "pairs.*0 to 3"),
        (lambda: effective_resistance(Graph.from_adjacency(W), eps=2), "eps must lie"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("bound", [5, 2**62])
def test_sorting_is_stable_for_small_and_large_keys(rng, bound):
    keys = rng.integers(0, bound, 100).repeat(2)
    assert sorting_order(keys).tolist() == np.argsort(keys, kind="stable").tolist()
