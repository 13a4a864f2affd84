"""Draws where current flows between two habitats of a landscape, as in circuit theory for ecology.

The landscape is simulated: smooth random cover, and a river that can be crossed at two fords. The
second map is the gradient of the resistance between the habitats, which shows where improving the
cover would connect them best.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from torchsketch import graph


def landscape(rows, columns):
    """The conductance of each cell, with NaN for water."""
    cover = gaussian_filter(np.random.default_rng(0).standard_normal((rows, columns)), rows / 25)
    y, x = np.mgrid[0 : 1 : rows * 1j, 0 : 1 : columns * 1j]
    is_ford = (abs(y - 0.2) < 0.03) | (abs(y - 0.75) < 0.05)
    is_water = (abs(x - 0.5 - 0.08 * np.sin(7 * y)) < 0.02) & ~is_ford
    habitats = [np.hypot(1.5 * (x - centre), y - 0.5) < 0.07 for centre in (0.1, 0.9)]
    return np.where(is_water, np.nan, np.exp(cover / cover.std())), habitats


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", default=200, type=int, help="default: 200")
    parser.add_argument("--output", default="current_map.png", type=Path)
    given = parser.parse_args(arguments)
    conductance, habitats = landscape(given.rows, given.rows * 3 // 2)

    cells = torch.tensor(conductance, requires_grad=True)
    g = graph.Graph.from_raster(cells)
    joined, index = graph.contract(g, [np.flatnonzero(x) for x in habitats])
    source, ground = (int(index[np.flatnonzero(x)[0]]) for x in habitats)
    currents = torch.zeros(joined.num_nodes, dtype=cells.dtype)
    currents[source] = 1
    potentials, flows = graph.solve_circuit(joined, currents=currents, fixed=[ground])
    resistance = potentials[source]
    resistance.backward()
    print(f"resistance between the habitats: {resistance.item():.3f}")

    # Edges keep their order in a contraction. Half of what a cell's edges carry goes through it.
    through = abs(g.incidence()).T @ flows.detach().abs().numpy() / 2
    maps = {
        "conductance": conductance,
        "current": through.reshape(conductance.shape),
        "gain from better cover": -(cells * cells.grad).detach().numpy(),
    }
    figure = Figure(figsize=(12, 3), layout="constrained")
    for axis, (title, values) in zip(figure.subplots(1, 3), maps.items(), strict=True):
        shown = np.ma.masked_where(np.isnan(conductance) | habitats[0] | habitats[1], values)
        axis.imshow(shown, cmap="magma", norm=LogNorm(*np.quantile(shown.compressed(), [0.05, 1])))
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(given.output, dpi=70)
    return resistance.item(), np.nansum(maps["gain from better cover"])


if __name__ == "__main__":
    main()
