"""Reading graphs. Ours includes numbering the nodes and merging repeats; loadtxt only parses."""

import numpy as np
import pytest

from torchsketch.bench._timing import timed
from torchsketch.graph import read_graph

EDGES = 10_000_000


@pytest.mark.parametrize("kind", ["plain", "both ways"])
def test_ten_million_edges(compare, tmp_path, kind):
    edges = np.sort(np.random.default_rng(0).integers(0, 10**6, (EDGES, 2)), axis=1)
    if kind == "both ways":
        edges = np.r_[edges[: EDGES // 2], edges[: EDGES // 2, ::-1]]
    with open(path := tmp_path / "edges.txt", "w") as file:
        for some in np.split(edges, 100):
            file.write("%d %d\n" * len(some) % tuple(some.ravel().tolist()))
    peers = {
        "loadtxt": lambda: np.loadtxt(path),
        "loadtxt, as integers": lambda: np.loadtxt(path, np.int64),
    }
    found = compare(f"10 million edges, {kind}", lambda: read_graph(path), peers)
    assert found["ours"].num_nodes == len(np.unique(edges))


def test_the_northeast(benchmark, record, data):
    seconds, g = benchmark.pedantic(timed, (lambda: read_graph(data / "graphs" / "NE.gr.xz"),))
    record(f"NE.gr.xz, {g.num_edges:,} edges", f"{seconds:.2f} s")
