"""A batch of weightings is one solve, in which each item is as it would be alone."""

import numpy as np
import pytest
import torch
from support.graphs import connected
from torch.testing import assert_close

from torchsketch import graph
from torchsketch.graph import Graph, _circuit, _route, effective_resistance

pytestmark = pytest.mark.sanitize
SIZE = 80
CURRENTS = torch.arange(SIZE, dtype=torch.float64).cos()
DISTANT = np.c_[np.arange(70), np.arange(70) * 7 % SIZE]
SKETCH = {"probes": 40, "seed": 1}
FUNCTIONS = {
    "edges": effective_resistance,
    "pairs": lambda g: effective_resistance(g, DISTANT),
    "from one": lambda g: graph.resistances_from(g, 3),
    "commute": lambda g: graph.commute_time(g, DISTANT[:5]),
    "diagonal": lambda g: graph.laplacian_pinv(g).diagonal(),
    "index": graph.kirchhoff_index,
    "indices": lambda g: graph.kirchhoff_index(g, per_component=True),
    "closeness": graph.current_flow_closeness,
    "potentials": lambda g: graph.laplacian_pinv(g) @ CURRENTS,
    "circuit": lambda g: graph.solve_circuit(g, fixed=[5, 70], potentials=[1, -1])[1],
    "sketch of edges": lambda g: effective_resistance(g, **SKETCH),
    "sketch of pairs": lambda g: effective_resistance(g, DISTANT, **SKETCH),
}


@pytest.fixture
def batch(rng):
    """Scales far apart, a zero that cuts nothing, and one that cuts a node off."""
    edges = np.r_[[[0, 1], [0, 1], [78, 79]], connected(rng, SIZE - 1, 150)]
    weights = rng.uniform(0.5, 2, (5, len(edges))) * [[1], [1e-60], [3], [1e60], [1]]
    weights[0, 0] = weights[2, 2] = 0
    return Graph.from_edges(edges), torch.tensor(weights)


def value_and_gradient(function, g, weights, factor=1):
    weights = weights.clone().requires_grad_()
    values = function(g.with_weights(weights)).reshape(*weights.shape[:-1], -1)
    cotangent = torch.arange(values.shape[-1]).cos().double().expand(values.shape)
    return values, *torch.autograd.grad(values, weights, factor * cotangent)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("route", ["elimination", "iteration"])
def test_an_item_is_as_it_is_alone(kernels, batch, monkeypatch, name, route):
    if route == "iteration":
        for constant in ("_NEGLIGIBLE_WORK", "_SOLVE_WORK"):
            monkeypatch.setattr(_route, constant, -1)
    g, weights = batch
    together = value_and_gradient(FUNCTIONS[name], g, weights)
    for item, row in enumerate(weights):
        for found, alone in zip(together, value_and_gradient(FUNCTIONS[name], g, row), strict=True):
            size = alone.nan_to_num(0, 0, 0).abs().max().item()
            assert_close(
                found[item], alone, rtol=0, atol=size * (1e-5 if "sketch" in name else 1e-8)
            )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_circuits_are_few(batch, monkeypatch, name):
    made, make = [], _circuit.Circuit.__init__
    monkeypatch.setattr(_circuit.Circuit, "__init__", lambda *x: made.append(make(*x)))
    g, weights = batch
    assert len(FUNCTIONS[name](g.with_weights(weights[4].expand(200, -1)))) == 200
    assert 1 <= len(made) <= 2


@pytest.mark.parametrize("name", ["edges", "potentials", "circuit", "sketch of edges"])
def test_a_bad_cotangent_fails_alone(batch, name):
    g, weights = batch
    factors = torch.tensor([[np.nan], [1e-100], [1], [1], [1e100]], dtype=torch.float64)
    expected = value_and_gradient(FUNCTIONS[name], g, weights)[1] * factors
    found = value_and_gradient(FUNCTIONS[name], g, weights, factors)[1]
    assert found[0].isnan().any()
    sizes = expected[1:].abs().amax(1, keepdim=True)
    assert_close(found[1:] / sizes, expected[1:] / sizes, rtol=0, atol=1e-3)


def test_a_long_batch_goes_in_groups(batch, monkeypatch):
    (g, weights), shares = batch, []
    weights = weights.repeat(3, 1)
    expected = effective_resistance(g.with_weights(weights))
    monkeypatch.setattr(_route, "_MOST_TOGETHER", 7000)
    assert_close(effective_resistance(g.with_weights(weights), progress=shares.append), expected)
    assert shares == sorted(shares)
