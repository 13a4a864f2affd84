import numpy as np
import pytest
import torch
from support.graphs import connected
from torch.testing import assert_close

from torchsketch import graph
from torchsketch.graph import Graph, _route, effective_resistance

FUNCTIONS = {
    "edges": effective_resistance,
    "few pairs": lambda g: effective_resistance(g, [[0, 7], [3, 3], [9, 2], [0, 7]]),
    "many pairs": lambda g: effective_resistance(g, np.c_[np.arange(70), np.arange(70)[::-1]]),
    "diagonal": lambda g: graph.laplacian_pinv(g).diagonal(),
    "potentials": lambda g: graph.laplacian_pinv(g) @ g.weights[0, :70],
    "kirchhoff": graph.kirchhoff_index,
    "from one": lambda g: graph.resistances_from(g, 3),
    "closeness": graph.current_flow_closeness,
    "commute": lambda g: graph.commute_time(g, [[0, 7], [3, 3], [9, 2]]),
    "contracted": lambda g: effective_resistance(graph.contract(g, [[0, 9, 4]])[0]),
    "lambda_2": graph.algebraic_connectivity,
}


@pytest.fixture
def weighted(rng):
    edges = connected(rng, 70, 50)
    return Graph.from_edges(edges), torch.tensor(
        rng.uniform(0.5, 2, (2, len(edges))), requires_grad=True
    )


@pytest.mark.sanitize
@pytest.mark.parametrize("name", FUNCTIONS)
def test_against_finite_differences(kernels, weighted, name):
    g, weights = weighted
    assert torch.autograd.gradcheck(
        lambda w: FUNCTIONS[name](g.with_weights(w)), weights, fast_mode=True
    )


def test_iterative_and_sketched_gradients(weighted, monkeypatch):
    g, weights = weighted

    def gradient(**options):
        R = effective_resistance(g.with_weights(weights), [[0, 7], [9, 2]], **options)
        return torch.autograd.grad(R.square().sum(), weights)[0]

    exact = gradient()
    assert (gradient(probes=4000, seed=0) - exact).norm() < 0.15 * exact.norm()
    for name in ("_NEGLIGIBLE_WORK", "_SOLVE_WORK"):
        monkeypatch.setattr(_route, name, -1)
    assert_close(gradient(), exact)


def test_zero_weights_and_other_components():
    weights = torch.tensor([1.0, 1, 0, 0, 2], requires_grad=True)
    g = Graph.from_edges([[0, 1], [1, 2], [0, 2], [2, 3], [3, 4]], weights)
    effective_resistance(g, [[0, 2], [0, 4]]).sum().backward()
    assert_close(weights.grad, torch.tensor([-1.0, -1, -4, 0, 0]))


def test_transforms_and_higher_orders(weighted):
    g, weights = weighted

    def index(w):
        return graph.kirchhoff_index(g.with_weights(w))

    (expected,) = torch.autograd.grad(index(weights).sum(), weights, create_graph=True)
    assert_close(torch.vmap(torch.func.grad(index))(weights), expected)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        expected.sum().backward()
    assert torch.autograd.gradgradcheck(
        lambda w: FUNCTIONS["potentials"](g.with_weights(w)), weights, fast_mode=True
    )


def test_through_adjacency_matrices_and_resistances():
    A = torch.tensor([[0.0, 2, 0], [2, 0, 4], [0, 4, 0]], requires_grad=True)
    effective_resistance(Graph.from_adjacency(A, resistances=True), [[0, 2]]).backward()
    assert_close(A.grad, (A > 0) / 2)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # torch's own, at any graph break
@pytest.mark.parametrize("name", ["edges", "potentials", "closeness"])
def test_inside_a_compiled_function(weighted, name):
    (g, weights), _ = weighted, torch.compiler.reset()

    def loss(w):
        return FUNCTIONS[name](g.with_weights(2 * w)).square().sum()

    found, expected = torch.compile(loss, backend="aot_eager")(weights), loss(weights)
    assert_close(*[(y, torch.autograd.grad(y, weights)) for y in (found, expected)])


def test_through_rasters_and_shunts(rng):
    barriers = torch.tensor([[1, 1, 1], [1, np.nan, 1], [0, 1, 1]])

    def across(cells):
        return effective_resistance(
            Graph.from_raster(cells * barriers.nan_to_num() + 0 * barriers), [[0, 8]]
        )

    def to_ground(shunts):
        L = torch.tensor([[1.0, -1], [-1, 1]]) + shunts.diag()
        return effective_resistance(Graph.from_laplacian(L, ground=True))

    for function, shape in [(across, (3, 3)), (to_ground, 2)]:
        assert torch.autograd.gradcheck(
            function, torch.tensor(rng.uniform(1, 2, shape), requires_grad=True)
        )
