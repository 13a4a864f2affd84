import math

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from support.layers import EDGES
from support.processes import run_python
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torchsketch import nn
from torchsketch._core import _philox
from torchsketch.graph import Graph, effective_resistance


def test_a_learnt_ridge_has_the_closed_form_gradient():
    layer = nn.LeastSquares(3.0, learn_ridge=True, dtype=torch.float64)
    A, b = torch.tensor([[2.0]]).double(), torch.tensor([7.0]).double()
    layer(A, b).backward()
    assert layer.log_ridge.grad.item() == pytest.approx(-3 * 14 / 49)
    layer.log_ridge.data.fill_(-1e4)
    assert layer.ridge > 0


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("shots", "width"), [(6, 40), (40, 6), (3, 3)])
def test_the_head_is_ridge_regression(rng, shots, width, intercept):
    support, query = rng.standard_normal((3, shots + 1, width)), rng.standard_normal((3, 5, width))
    labels = np.arange(shots) % 3
    expected = [
        2 * Ridge(0.3, fit_intercept=intercept).fit(x[1:], np.eye(3)[labels]).predict(y)
        for x, y in zip(support, query, strict=True)
    ]
    head = nn.RidgeHead(3, 0.3, scale=2, intercept=intercept, dtype=torch.float64)
    support[:, 0] = np.nan
    support, query = torch.tensor(support), torch.tensor(query)
    assert_close(
        head(support, torch.tensor([-1, *labels]), query), torch.tensor(np.array(expected))
    )
    soft = torch.eye(3)[labels]
    assert_close(head(support[:, 1:], soft, query), torch.tensor(np.array(expected)))


def test_the_head_never_forms_the_larger_square():
    support = torch.randn(4, 200_000, requires_grad=True)
    logits = nn.RidgeHead(4)(support, torch.arange(4), support)
    logits.trace().backward()
    assert logits.argmax(-1).tolist() == [0, 1, 2, 3]


def test_sketches_are_fresh_in_training_and_fixed_in_evaluation(rng):
    A, layer, before = torch.randn(30, 20), nn.SketchedPseudoInverse(3), torch.get_rng_state()
    fixed = layer.eval()(A)
    assert not torch.equal(layer.train()(A), layer(A))
    assert torch.equal(layer.eval()(A), fixed)
    assert torch.equal(torch.get_rng_state(), before)
    other = nn.SketchedPseudoInverse(3).eval()
    assert not torch.equal(other(A), fixed)
    other.load_state_dict(layer.state_dict())
    assert torch.equal(other(A), fixed)


def test_a_stored_seed_keeps_its_sketch():
    """Stored models depend on which Philox stream a seed and a step name."""
    layer = nn.SketchedPseudoInverse(1, oversample=0, seed=2**64 - 5)
    for step, training in [(1, True), (2, True), (0, False)]:
        q = _philox.normals(_philox.Stream(2**32 - 5, 2**32 - 1, step, 4), 3, torch.ones(1))
        assert_close(layer.train(training)(torch.eye(3)), q.outer(q) / q.dot(q))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_sketch_that_keeps_the_rank_is_exact(rng, sparse):
    A, b = torch.randn(30, 3).double() @ torch.randn(3, 20).double(), torch.randn(30).double()
    found = nn.SketchedPseudoInverse(5)(A.to_sparse() if sparse else A, b)
    assert_close(found, torch.linalg.pinv(A) @ b)


@pytest.mark.parametrize("reentrant", [False, True])
def test_sketches_that_checkpointing_cannot_repeat_raise(rng, reentrant):
    A, layer = torch.randn(30, 20, requires_grad=True), nn.SketchedPseudoInverse(3)
    loss = checkpoint(lambda A: (layer(A) * layer(A)).sum(), A, use_reentrant=reentrant)
    with pytest.raises(RuntimeError, match="checkpoint the calls separately"):
        loss.backward()


@pytest.mark.parametrize("options", [{}, {"probes": 40, "seed": 3}])
def test_resistances_are_those_of_the_function(options):
    arcs = torch.tensor([[0, 1, 1, 2, 2], [1, 0, 2, 1, 2]])
    for g in (Graph.from_edges(EDGES, torch.arange(1.0, 6)), Graph.from_edge_index(arcs)):
        logarithms = g.weights.log().requires_grad_()
        layer = nn.EffectiveResistance(g, **options)
        found, expected = layer(), effective_resistance(g.with_weights(logarithms.exp()), **options)
        assert_close(found, expected)
        assert_close(
            torch.autograd.grad(found.sum(), layer.log_weights),
            torch.autograd.grad(expected.sum(), logarithms),
        )


def test_fixed_weights_may_be_zero():
    layer = nn.EffectiveResistance(Graph.from_edges(EDGES[:2], [1, 0]), learn_weights=False)
    assert (layer().tolist(), list(layer.parameters())) == ([1, math.inf], [])


def load_other_graph():
    state = nn.EffectiveResistance(EDGES).state_dict()
    nn.EffectiveResistance(EDGES[::-1]).load_state_dict(state)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nn.LeastSquares(learn_ridge=True), "positive starting value"),
        (lambda: nn.PseudoInverse(-1), "ridge must be finite and at least 0"),
        (lambda: nn.RidgeHead()(torch.eye(2), torch.arange(2), torch.eye(2)), "num_classes"),
        (lambda: nn.RidgeHead(1)(torch.eye(2), torch.arange(2), torch.eye(2)), "is 1 at index"),
        (lambda: nn.RidgeHead(3)(torch.eye(2), torch.arange(3), torch.eye(2)), "have shapes"),
        (lambda: nn.RidgeHead(2)(torch.eye(2), torch.ones(2), torch.eye(2)), "have shapes"),
        (lambda: nn.SketchedPseudoInverse(3)(torch.eye(2)), "rank at most 2"),
        (lambda: nn.EffectiveResistance(Graph.from_edges(EDGES[:1], [0])), "edge 0 has"),
        (lambda: nn.EffectiveResistance(EDGES)(torch.ones(4)), "one for each edge"),
        (lambda: nn.EffectiveResistance(EDGES)(-torch.ones(5)), "at least 0"),
        (load_other_graph, "other edges"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_torch_is_imported_only_with_the_modules():
    program = """
        import sys, torchsketch
        print("torch" in sys.modules, torchsketch.nn.LeastSquares(0.5))
    """
    assert run_python(program) == "False LeastSquares(ridge=0.5, method='auto')"


@pytest.mark.parametrize("dynamic", [None, True])
def test_a_compiled_sketch_takes_other_sizes(rng, dynamic):
    torch.compiler.reset()
    layer = nn.SketchedPseudoInverse(4, seed=0).eval()
    compiled = torch.compile(layer, fullgraph=True, dynamic=dynamic, backend="aot_eager")
    for shape in [(30, 20), (31, 20), (33, 25), (9, 40)]:
        A = torch.randn(shape, dtype=torch.float64)
        assert_close(compiled(A), layer(A))
