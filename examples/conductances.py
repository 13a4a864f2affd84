"""Recovers the conductances of a circuit from resistances measured between some of its nodes.

The data are simulated: a 16x16 grid of unit conductances with one patch of 5 and one of 0.2, and
the exact resistances of 1,500 random pairs. Another 500 pairs are held out.
"""

import torch
import training
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from torchsketch.graph import Graph, effective_resistance
from torchsketch.nn import EffectiveResistance

SIDE, MEASURED = 16, 1500


def circuit():
    """The nodes' positions, the edges and their true conductances."""
    places = torch.cartesian_prod(*[torch.arange(float(SIDE))] * 2)
    edges = (torch.cdist(places, places, p=1) == 1).triu().nonzero()
    middles, weights = places[edges].mean(1), torch.ones(len(edges))
    weights[(middles - torch.tensor([4.5, 10.0])).norm(dim=1) < 3] = 5
    weights[(middles - torch.tensor([10.5, 4.5])).abs().amax(1) < 3] = 0.2
    return places, edges, weights


def main(arguments=None):
    given = training.options(__doc__, "conductances", 400, arguments)
    places, edges, weights = circuit()
    pairs = torch.combinations(torch.arange(SIDE * SIDE))
    measured, held_out = pairs[torch.randperm(len(pairs))[:2000]].split(MEASURED)
    truth = Graph.from_edges(edges, weights.to(given.device))
    target = effective_resistance(truth, measured)
    layer = EffectiveResistance(edges, measured).to(given.device)

    def held_out_error():
        learnt = effective_resistance(truth.with_weights(layer.weights.detach()), held_out)
        return (learnt / effective_resistance(truth, held_out) - 1).abs().mean().item()

    before = held_out_error()
    history = training.train(
        layer.parameters(), lambda: (layer() / target).log().square().mean(), given.steps, 0.1
    )
    after = held_out_error()
    print(f"error of held-out resistances: {before:.1%} at the start, {after:.2%} at the end")

    figure, axes = training.figure(history, "squared log ratio of resistances", 2)
    for axis, name, values in zip(axes, ("true", "learnt"), (weights, layer.weights), strict=True):
        lines = LineCollection(places[edges].numpy(), norm=LogNorm(0.15, 6.5), cmap="coolwarm")
        lines.set(array=values.numpy(force=True), linewidth=2.5)
        axis.add_collection(lines)
        axis.set(title=name, aspect="equal", xticks=[], yticks=[], facecolor="0.25")
        axis.autoscale()
    figure.colorbar(lines, label="conductance")
    figure.savefig(given.output, dpi=90)
    return before, after


if __name__ == "__main__":
    main()
