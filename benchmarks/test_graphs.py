"""Every time includes making the graph from its edge array, and all other set-up."""

import math
import subprocess
import sys

import networkx
import numpy as np
import pytest
import torch
from support.graphs import connected

from torchsketch.bench._inputs import grid
from torchsketch.bench._memory import host_peak
from torchsketch.bench._timing import timed
from torchsketch.graph import Graph, effective_resistance, read_graph

FILES = {
    "power grid": "out.opsahl-powergrid",
    "PGP": "PGPgiantcompo.graph",
    "4elt": "4elt.graph",
    "facebook": "facebook_combined.txt",
    "deezer": "deezer_edges.csv",
    "NY": "NY.gr.xz",
}


def by_networkit(edges):
    networkit = pytest.importorskip("networkit")
    networkit.setNumberOfThreads(2)
    G = networkit.Graph(int(edges.max()) + 1)
    G.addEdges(tuple(np.ascontiguousarray(edges.T, np.uint64)))
    G.indexEdges()
    return networkit.centrality, G, [G.edgeId(a, b) for a, b in edges.tolist()]


@pytest.mark.parametrize("name", [*FILES, "3-D mesh"])
def test_sketch(compare, record, request, name):
    edges = (
        read_graph(request.getfixturevalue("data") / "graphs" / FILES[name]).edges
        if name in FILES
        else grid(30, 30, 30)
    )
    centrality, G, ids = by_networkit(edges)
    probes = int(math.ceil(math.log2(G.numberOfNodes())) / 0.09)  # NetworKit's own count

    def approximate():
        algorithm = centrality.SpanningEdgeCentrality(G, tol=0.3)
        algorithm.runParallelApproximation()
        return algorithm

    def ours():
        return effective_resistance(Graph.from_edges(edges), probes=probes, seed=0)

    results = compare(f"sketch, {name}, {probes} probes", ours, {"NetworKit": approximate}, slow=1)
    # Deezer fills in so much that only a sample of its exact values is affordable.
    sample = np.arange(0, len(edges), 40 if name == "deezer" else 1)
    seconds, exact = timed(lambda: effective_resistance(Graph.from_edges(edges), edges[sample]))

    def error(values):
        return np.sqrt(np.mean((np.asarray(values)[sample] / exact - 1) ** 2))

    theirs = error(np.array(results["NetworKit"].scores())[ids])
    record("RMS error", f"{error(results['ours']):.4f}; NetworKit {theirs:.4f}")
    if name == "NY":
        record("exact, every edge of NY", f"{seconds:.2f} s")
    for eps in (0.8, 0.56, 0.4, 0.28, 0.2, 0.14, 0.1):
        trees = centrality.ApproxSpanningEdge(G, eps)
        elapsed, _ = timed(trees.run)
        if (reached := error(np.array(trees.scores())[ids])) <= 1.1 * theirs:
            break
    record("ApproxSpanningEdge", f"{elapsed * 1e3:.3g} ms at RMS error {reached:.4f}")


def test_exact_on_the_power_grid(compare, data):
    edges = read_graph(data / "graphs" / FILES["power grid"]).edges
    G, (a, b) = networkx.Graph(edges.tolist()), edges[0].tolist()
    peer = {"networkx, one pair": lambda: networkx.resistance_distance(G, a, b)}
    results = compare(
        "exact, power grid", lambda: effective_resistance(Graph.from_edges(edges)), peer
    )
    assert results["ours"][0] == pytest.approx(results["networkx, one pair"])


def test_exact_memory_on_the_northeast(benchmark, record, data):
    program = (
        "import sys; from torchsketch import graph\n"
        "graph.effective_resistance(graph.read_graph(sys.argv[1]))\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    command = [sys.executable, "-c", program, data / "graphs" / "NE.gr.xz"]
    seconds, printed = benchmark.pedantic(timed, (lambda: subprocess.check_output(command),))
    record("exact, NE, with reading", f"{seconds:.0f} s, peak {int(printed) * 1024 / 1e9:.2f} GB")


def test_scaling_of_the_sketch(benchmark, record):
    def measure(side):
        edges = grid(side, side)

        def run():
            effective_resistance(Graph.from_edges(edges), probes=128, seed=0)

        return np.array([np.median([timed(run)[0] for _ in range(3)]), host_peak(run)])

    growth = benchmark.pedantic(lambda: measure(1000) / measure(316))
    record("grid of 100,000 to 1,000,000 nodes", f"time {growth[0]:.1f}x, memory {growth[1]:.1f}x")


def test_many_small_graphs(compare):
    rng = np.random.default_rng(0)
    edges = np.stack([connected(rng, 30, 31) for _ in range(1000)])
    union = (edges + 30 * np.arange(1000)[:, None, None]).reshape(-1, 2)
    weights = torch.tensor(rng.uniform(0.5, 2, edges.shape[:2]), requires_grad=True)
    A = torch.eye(30, dtype=torch.float64)[torch.tensor(edges)].diff(dim=2)[:, :, 0]
    known = Graph.from_edges(union)

    def ours(g):
        return torch.autograd.grad(
            effective_resistance(g.with_weights(weights.flatten())).sum(), weights
        )

    def dense():
        X = torch.linalg.pinv(A.mT @ (weights[..., None] * A))
        return torch.autograd.grad((A @ X * A).sum(), weights)

    label, peer = "1,000 graphs of 30 nodes, forward and backward", {"torch.linalg.pinv": dense}
    results = compare(label, lambda: ours(Graph.from_edges(union)), peer)
    compare("the same, with the edges known", lambda: ours(known), peer)
    torch.testing.assert_close(results["ours"], results["torch.linalg.pinv"])
