"""Every time includes making the graph from its edge array, and all other set-up."""

import subprocess
import sys
from functools import partial

import networkx
import numpy as np
import pytest
import torch
from support.graphs import connected

from torchsketch.bench._inputs import grid
from torchsketch.bench._memory import host_peak
from torchsketch.bench._timing import race, timed
from torchsketch.graph import (
    Graph,
    algebraic_connectivity,
    effective_resistance,
    kirchhoff_index,
    kron_reduce,
    laplacian_pinv,
    read_graph,
    resistance_bounds,
    resistances_from,
)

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


def networkit_at(edges, error, goal):
    """The name, seconds and error of the faster of its two methods, set to reach that error."""
    centrality, G, ids = by_networkit(edges)

    def by_solves(tolerance):
        algorithm = centrality.SpanningEdgeCentrality(G, tol=tolerance)
        return timed(algorithm.runParallelApproximation)[0], algorithm

    def by_trees(eps):
        algorithm = centrality.ApproxSpanningEdge(G, eps)
        return timed(algorithm.run)[0], algorithm

    def tried(method, setting):
        seconds, algorithm = method(setting)
        return seconds, error(np.array(algorithm.scores())[ids])

    # For both, the error goes as the setting and the time as its inverse square.
    trials = {by_solves: (0.9, *tried(by_solves, 0.9)), by_trees: (0.5, *tried(by_trees, 0.5))}
    method = min(trials, key=lambda x: trials[x][1] * trials[x][2] ** 2)
    setting, _, reached = trials[method]
    return method.__name__.replace("_", " "), *tried(method, setting * goal / reached)


@pytest.mark.parametrize("name", [*FILES, "3-D mesh"])
def test_every_edge_to_five_percent(benchmark, record, request, name):
    edges = (
        read_graph(request.getfixturevalue("data") / "graphs" / FILES[name]).edges
        if name in FILES
        else grid(30, 30, 30)
    )
    # Deezer fills in so much that only a sample of its exact values is affordable.
    sample = np.arange(0, len(edges), 40 if name == "deezer" else 1)
    seconds, exact = timed(lambda: effective_resistance(Graph.from_edges(edges), edges[sample]))

    def error(values):
        return np.sqrt(np.mean((values[sample] / exact - 1) ** 2))

    def ours(probes):
        return effective_resistance(Graph.from_edges(edges), probes=probes, seed=0)

    probes = next(k for k in (2, 4, 8, 16, 32, 64, 128) if error(ours(k)) <= 0.05)
    methods = {f"{probes} probes": lambda: ours(probes)}
    if seconds < 2 and name != "deezer":
        methods["exact"] = lambda: ours(None)
    timings = benchmark.pedantic(race, (methods,), {"seconds": 1})
    best = min(timings, key=lambda x: timings[x].median)
    time, (peer, theirs, reached) = timings[best].median, networkit_at(edges, error, 0.05)
    record(
        name,
        f"{best}: {time * 1e3:.3g} ms at {error(methods[best]()):.3f}; NetworKit {peer}: "
        f"{theirs * 1e3:.0f} ms at {reached:.3f}; {theirs / time:.3g}x",
    )


def test_one_node_to_all(compare, data):
    edges = read_graph(data / "graphs" / FILES["NY"]).edges

    def by_hand():
        inverse = laplacian_pinv(Graph.from_edges(edges))
        diagonal = inverse.diagonal()
        return (
            diagonal + diagonal[0] - 2 * (inverse @ (np.arange(len(diagonal)) == 0).astype(float))
        )

    peer = {"diagonal() and a solve": by_hand}
    results = compare(
        "resistances_from, NY", lambda: resistances_from(Graph.from_edges(edges), 0), peer
    )
    np.testing.assert_allclose(*results.values(), atol=1e-8)


def test_graphs_that_do_not_eliminate(benchmark, record):
    cycles = [np.random.default_rng(seed).permutation(50_000) for seed in (0, 1)]
    expander = np.concatenate([np.c_[x, np.roll(x, 1)] for x in cycles])
    social = np.array(networkx.barabasi_albert_graph(50_000, 3, seed=0).edges)
    star = np.c_[np.zeros(29_999, int), 1:30_000]
    for label, edges, call in [
        ("lambda_2 of an expander", expander, algebraic_connectivity),
        ("kron_reduce of it to 100 nodes", expander, lambda g: kron_reduce(g, range(100))),
        ("Kirchhoff index of a social graph", social, lambda g: kirchhoff_index(g, eps=0.05)),
        ("bounds on a star", star, lambda g: resistance_bounds(g, hops=1)),
    ]:
        record(label, f"{timed(partial(call, Graph.from_edges(edges)))[0]:.2f} s")
    benchmark.pedantic(resistance_bounds, (Graph.from_edges(star),), {"hops": 1})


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
