"""Exported and traced programs give the eager values and derivatives, in any process."""

import io

import pytest
import torch
from support.layers import LAYERS, Model, batch, value_and_gradients
from support.processes import run_python
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torchsketch import graph, lstsq, nn, pinv, randomized_svd, sketch

pytestmark = [
    pytest.mark.filterwarnings("ignore:`torch.jit.(trace|save|load):DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:`isinstance.treespec, LeafSpec.`:FutureWarning"),
    pytest.mark.filterwarnings("ignore:The given buffer is not writable:UserWarning"),
]
SQUARE = [[0, 1], [1, 2], [2, 3], [3, 0]]


def circuit(A):
    return graph.Graph.from_edges(SQUARE).with_weights(A[0, 0].exp())


FUNCTIONS = {
    "pinv": lambda A: pinv(A) + A.mT,
    "pinv-options": lambda A: pinv(A, ridge=A[:, 0, 0].square(), check_finite=True),
    "lstsq": lambda A: lstsq(A[..., 1:], A[..., 0]).solution,
    "lstsq-options": lambda A: (
        lstsq(
            A[..., 1:], A[..., :2], weights=A[..., 0].exp(), ridge=0.1, equilibrate=True
        ).residuals
    ),
    "lstsq-wide": lambda A: lstsq(A.mT, A[:, 0], weights=A[:, 1].exp()).solution,
}
REVERSE_ONLY = {
    "resistance": lambda A: graph.effective_resistance(circuit(A), [[0, 2], [0, 1]]),
    "sketched resistance": lambda A: graph.effective_resistance(circuit(A), probes=40, seed=1),
    "kirchhoff": lambda A: graph.kirchhoff_index(circuit(A)),
    "potentials": lambda A: graph.laplacian_pinv(circuit(A)) @ A[1].mT,
}
SKETCHES = {
    "sparse sign": lambda A: A @ sketch.sparse_sign(4, 3, seed=0),
    "svd": lambda A: randomized_svd(A, 2, seed=0)[1],
}


class Function(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, A):
        return self.function(A)


def reloaded(program):
    file = io.BytesIO()
    torch.export.save(program, file)
    return torch.export.load(io.BytesIO(file.getvalue())).module()


def traced(module, A):
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(module, A), file)
    return torch.jit.load(io.BytesIO(file.getvalue()))


WAYS = {
    "export": lambda module, A: reloaded(torch.export.export(module, (A,), strict=False)),
    "strict": lambda module, A: reloaded(torch.export.export(module, (A,), strict=True)),
    "decomposed": lambda module, A: (
        torch.export.export(module, (A,), strict=False).run_decompositions().module()
    ),
    "trace": traced,
}


def example(seed, shape=(2, 6, 4)):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def reverse_derivatives(function, A, order=1):
    A = A.clone().requires_grad_()
    found = [function(A)]
    for _ in range(order):
        found += torch.autograd.grad(found[-1].square().sum(), A, create_graph=order > 1)
    return found


def forward_derivative(function, A):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(A, A.cos()))).tangent


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives(name, way):
    eager, A = FUNCTIONS[name], example(1)
    stored = WAYS[way](Function(eager), example(0))
    assert_close(reverse_derivatives(stored, A), reverse_derivatives(eager, A))
    assert_close(reverse_derivatives(stored, A, 2), reverse_derivatives(eager, A, 2))
    assert_close(forward_derivative(stored, A), forward_derivative(eager, A))
    if way != "trace":
        assert_close(*[torch.func.jvp(f, (A,), (A.cos(),)) for f in (stored, eager)])
        assert_close(*[torch.func.jacrev(f)(A) for f in (stored, eager)])
        assert_close(*[torch.vmap(f)(torch.stack([A, A.cos()])) for f in (stored, eager)])


@pytest.mark.parametrize("name", [*REVERSE_ONLY, *SKETCHES])
def test_graphs_and_sketches(name):
    eager, A = {**REVERSE_ONLY, **SKETCHES}[name], example(1)
    stored = WAYS["export"](Function(eager), example(0))
    assert_close(reverse_derivatives(stored, A), reverse_derivatives(eager, A))


@pytest.mark.parametrize("way", ["export", "trace"])
def test_other_sizes_than_the_example(way):
    eager, any_size = FUNCTIONS["lstsq"], torch.export.Dim("rows", min=8)
    if way == "trace":
        stored = traced(Function(eager), example(0))
    else:
        shapes = [{0: torch.export.Dim("items"), 1: any_size}]
        stored = reloaded(
            torch.export.export(Function(eager), (example(0, (2, 9, 4)),), dynamic_shapes=shapes)
        )
    A = example(1, (5, 11, 4))
    assert_close(reverse_derivatives(stored, A), reverse_derivatives(eager, A))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("way", ["export", "strict", "trace"])
@pytest.mark.parametrize("name", LAYERS)
def test_layers(name, way):
    model = Model(name).double().eval()
    stored = WAYS[way](model, batch(2).double())
    assert_close(
        reverse_derivatives(stored, batch().double()), reverse_derivatives(model, batch().double())
    )
    stored.zero_grad(), stored(batch().double()).square().sum().backward()
    expected = dict(
        zip(dict(model.named_parameters()), value_and_gradients(model)[0][1:], strict=True)
    )
    assert_close({name: p.grad for name, p in stored.named_parameters()}, expected)


def test_the_derivative_of_one_number():
    stored = WAYS["export"](Function(lambda A: pinv(A) + A), torch.ones(1, 1))
    A = torch.tensor([[2.0]])
    assert torch.func.jvp(stored, (A,), (torch.ones(1, 1),))[1] == 0.75
    assert torch.autograd.grad(stored(A.requires_grad_()), A)[0] == 0.75


@pytest.mark.parametrize("imports", ["torch, torchsketch", "torchsketch, torch"])
def test_a_fresh_process_with_another_graph(tmp_path, imports):
    path, A = nn.EffectiveResistance([[0, 1], [1, 2], [2, 3]], [[0, 3]]), torch.eye(3)
    torch.export.save(torch.export.export(path, ()), tmp_path / "path.pt2")
    layer = nn.SketchedPseudoInverse(3, seed=0).eval()
    torch.export.save(torch.export.export(layer, (A,)), tmp_path / "sketched.pt2")
    program = f"""
        import {imports}
        path = torch.export.load("{tmp_path}/path.pt2").module()
        sketched = torch.export.load("{tmp_path}/sketched.pt2").module()
        other = torchsketch.nn.EffectiveResistance([[0, 1], [1, 2], [2, 0]], [[0, 1]])
        path().backward()
        values = path(), other(), sketched(2 * torch.eye(3)).trace(), path.log_weights.grad.sum()
        print(*[f"{{x.item():.3f}}" for x in values])
    """
    assert run_python(program) == "3.000 0.667 1.500 -3.000"


class OurCalls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.namespace == "torchsketch":
            label = args[0] if isinstance(args[0], str) else function.name()
            self.calls.setdefault(
                label,
                (
                    function,
                    torch.utils._pytree.tree_map_only(
                        torch.Tensor, lambda x: x.detach().clone(), args
                    ),
                ),
            )
        return function(*args, **(kwargs or {}))


OPERATORS = {
    "pinv": FUNCTIONS["pinv-options"],
    "lstsq": FUNCTIONS["lstsq-options"],
    "solves": FUNCTIONS["lstsq-options"],
    "gradients": FUNCTIONS["pinv"],
    "cut": lambda A: (
        torch.autograd.grad(pinv(A, rtol=0.9).sum(), A, create_graph=True)[0].detach() * A
    ),
    "sparse_sign": SKETCHES["sparse sign"],
    "generate": SKETCHES["svd"],
    "graph_quantity": REVERSE_ONLY["resistance"],
    "graph_quantity_gradient": REVERSE_ONLY["resistance"],
    "graph_potentials": REVERSE_ONLY["potentials"],
    "torchsketch::gaussian": lambda A: nn.SketchedPseudoInverse(2)(A),
    "torchsketch::advance": lambda A: nn.SketchedPseudoInverse(2)(A),
}
DIFFERENTIABLE = "pinv", "lstsq", "solves", "sparse_sign", "graph_quantity", "graph_potentials"


@pytest.mark.parametrize("name", OPERATORS)
def test_opcheck(name):
    with OurCalls() as seen:
        reverse_derivatives(OPERATORS[name], example(0), order=1 + (name == "solves"))
    operator, arguments = seen.calls[name]
    if name in DIFFERENTIABLE:
        arguments[1][0].requires_grad_()
    assert set(torch.library.opcheck(operator, arguments).values()) == {"SUCCESS"}
