"""One model around each module, with an input for it."""

import torch

from torchsketch import nn
from torchsketch.graph import Graph

EDGES = [[0, 1], [1, 2], [2, 3], [3, 0], [0, 2]]
LAYERS = {
    "pinv": (lambda: nn.PseudoInverse(0.1, learn_ridge=True), lambda f, A: f(A)),
    "lstsq": (
        lambda: nn.LeastSquares(0.1, learn_ridge=True),
        lambda f, A: f(A[..., 2:], A[..., 0], A[..., 1].sigmoid()),
    ),
    "head": (
        lambda: nn.RidgeHead(3),
        lambda f, A: f(A[:, :4], torch.arange(-1, 3, device=A.device), A[:, 4:]),
    ),
    "sketched": (lambda: nn.SketchedPseudoInverse(2, oversample=1, seed=7), lambda f, A: f(A)),
    "resistance": (
        lambda: nn.EffectiveResistance(Graph.from_edges(EDGES, [1, 2, 3, 4, 5]), [[1, 3], [0, 2]]),
        lambda f, A: f() + f(A[:, 0, :5].exp()),
    ),
}


class Model(torch.nn.Module):
    def __init__(self, name):
        super().__init__()
        torch.manual_seed(0)
        self.name, self.features, self.layer = name, torch.nn.Linear(6, 6), LAYERS[name][0]()

    def forward(self, x):
        return LAYERS[self.name][1](self.layer, self.features(x)).tanh()


def batch(seed=0):
    return torch.randn(3, 9, 6, generator=torch.Generator().manual_seed(seed))


def value_and_gradients(model, run=None, steps=2):
    """Over a few steps, between which a sketch changes."""
    found = []
    for step in range(steps):
        model.zero_grad()
        value = (model if run is None else run)(
            batch(step % 2).to(model.features.weight).requires_grad_()
        )
        value.square().sum().backward()
        found.append([value, *(p.grad for p in model.parameters())])
    return found
