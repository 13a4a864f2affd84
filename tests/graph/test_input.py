import math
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
        (lambda: Graph.from_edges([[0, 1]], [np.inf]), "conductance inf.*resistances=True"),
        (lambda: Graph.from_edges([[0, 1]], [-1], resistances=True), "no distances"),
        (
            lambda: Graph.from_edges([[0, 1]], np.float16([1e-6]), resistances=True),
            "conductance inf",
        ),
        (lambda: Graph.from_laplacian(L - np.eye(4), ground=True), "row 0 of laplacian sums to -1"),
        (lambda: Graph.from_raster([[1, 2], [-3, 4]]), r"cell \(1, 0\) has the conductance -3"),
        (lambda: Graph.from_raster([1, 2]), "rows, columns"),
        (lambda: Graph.from_raster([[1, 2]], neighbors=6), "4 or 8"),
        (lambda: Graph.from_raster([[1, 2]]).index_of([(0, 1), (1, 0)]), r"no node \(1, 0\)"),
        (lambda: Graph.from_edges([[0, 1]], labels="ab").index_of(["a", "ab"]), "no node 'ab'"),
        (lambda: Graph.from_edges([[0, 1]], labels="aa").index_of("a"), "several nodes"),
        (lambda: Graph.from_edges([[0, 1]]).index_of([0.5]), "no node 0.5"),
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


def test_labels_are_not_taken_for_positions():
    with pytest.warns(GraphWarning, match="node 0 has the label 2.*index_of"):
        g = Graph.from_networkx(nx.Graph([(2, 0), (0, 1), (1, 3)]))
    for pairs in ([[2, 3]], np.array([[2, 3]]), torch.tensor([[2, 3]]), [(2.0, 3)]):
        assert effective_resistance(g, g.index_of(pairs)).tolist() == [3]
    assert (g.index_of(2).shape, g.index_of([]).shape) == ((), (0,))


def test_labels_may_be_tuples():
    for g in (Graph.from_networkx(nx.grid_2d_graph(3, 4)), Graph.from_raster(np.ones((3, 4)))):
        assert list(g.labels) == list(np.ndindex(3, 4))
        g = pickle.loads(pickle.dumps(g))
        assert g.index_of((1, 2)) == 6
        for pairs in ([[(0, 1), (2, 3)]], np.array([[[0, 1], [2, 3]]])):
            assert g.index_of(pairs).tolist() == [[1, 11]]


def test_a_misspelt_weight_is_named():
    with pytest.warns(GraphWarning, match=r"'lenght'.*\['length'\]"):
        Graph.from_networkx(nx.Graph([("a", "b", {"length": 2})]), weight="lenght")


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, torch.tensor])
def test_a_small_shunt(form):
    shunted = np.array([[1.0, -1], [-1, 1]]) + 1e-4 * np.eye(2)
    with pytest.warns(GraphWarning, match="ground=True"):
        Graph.from_laplacian(form(shunted))
    g = Graph.from_laplacian(form(shunted), ground=True)
    assert_allclose(effective_resistance(g, [[0, 2]]), np.linalg.inv(shunted)[0, 0])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rounding_is_no_shunt(rng, dtype):
    weights = (10 ** rng.uniform(-3, 3, (2, 200, 200))).astype(dtype)
    weights = weights + weights.swapaxes(1, 2)
    weights[:, range(200), range(200)] = 0
    laplacians = np.eye(200, dtype=dtype) * weights.sum(1)[:, None] - weights
    plain, grounded = (Graph.from_laplacian(laplacians, ground=x) for x in (False, True))
    assert (grounded.num_nodes, grounded.num_edges) == (201, plain.num_edges)


def test_an_absent_entry_of_a_batch_of_resistances_is_no_short():
    g = Graph.from_adjacency([[[0, 2], [2, 0]], [[0, 0], [0, 0]]], resistances=True)
    assert effective_resistance(g).tolist() == [[2], [np.inf]]


@pytest.mark.parametrize("neighbors", [4, 8])
def test_rasters(library, rng, neighbors):
    cells = rng.uniform(1, 2, (2, 4, 5))
    cells[:, 1, 1], cells[0, 2, 3] = 0, np.nan
    found = library.call(lambda x: Graph.from_raster(x, neighbors=neighbors).weights, cells)
    edges = Graph.from_raster(cells, neighbors=neighbors).edges
    for item, weights in zip(cells, found, strict=True):
        expected = {
            (5 * a[0] + a[1], 5 * b[0] + b[1]): (item[a] + item[b]) / 2
            for a in np.ndindex(4, 5)
            for b in np.ndindex(4, 5)
            if a < b and math.dist(a, b) < {4: 1.1, 8: 1.5}[neighbors] and item[a] * item[b] > 0
        }
        assert {tuple(e): w for e, w in zip(edges.tolist(), weights, strict=True) if w} == expected
