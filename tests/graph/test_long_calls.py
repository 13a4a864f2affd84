"""Work that would be long is announced, can be stopped, or takes a shorter way."""

import signal
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.graphs import by_lapack, connected

from torchsketch import graph
from torchsketch.bench._inputs import grid
from torchsketch.graph import (
    Graph,
    GraphWarning,
    _bounds,
    _fiedler,
    _reduction,
    _route,
    effective_resistance,
)
from torchsketch.graph.exact import _dissection, _portable_elimination, host_code
from torchsketch.graph.iterative import _solver


def expander(size):
    """The union of two random cycles."""
    cycles = [np.random.default_rng(seed).permutation(size) for seed in (0, 1)]
    return np.concatenate([np.c_[x, np.roll(x, 1)] for x in cycles])


@pytest.fixture
def iteratively(monkeypatch):
    for name in ("_NEGLIGIBLE_WORK", "_SOLVE_WORK"):
        monkeypatch.setattr(_route, name, -1)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (effective_resistance, "eps="),
        (graph.kirchhoff_index, "eps="),
        (lambda g: effective_resistance(g, probes=64), "quarter of the probes"),
        (lambda g: graph.resistance_embedding(g, probes=64), "quarter of the probes"),
        (lambda g: graph.laplacian_pinv(g) @ np.ones(125), "resistance_embedding"),
        (lambda g: graph.resistance_bounds(g, [[0, 1]], hops=2), "fewer hops"),
        (lambda g: graph.kron_reduce(g, [0, 9]), "keep fewer"),
    ],
)
def test_a_long_call_warns_once_of_the_whole_batch(monkeypatch, call, remedy):
    g = Graph.from_edges(grid(5, 5, 5), np.ones((3, 300)))
    monkeypatch.setattr(_route, "_WORK_PER_SECOND", 500)
    monkeypatch.setattr(_bounds, "_ARCS_PER_SECOND", 1)
    monkeypatch.setattr(_bounds, "effective_resistance", lambda _, ends: np.ones(len(ends)))
    with pytest.warns(
        GraphWarning, match=rf"will take about \d+ (minutes|seconds); .*{remedy}"
    ) as caught:
        call(g)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_the_warning_comes_before_the_work():
    with pytest.raises(GraphWarning, match="eps="):
        effective_resistance(Graph.from_edges(expander(45_000)))


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs a timer")
@pytest.mark.parametrize(
    "call",
    [
        "effective_resistance(Graph.from_edges(grid(45, 45, 45)), method='elimination')",
        "effective_resistance(Graph.from_edges(grid(300, 300)), probes=32, seed=0)",
    ],
)
def test_a_signal_stops_compiled_code(call):
    """The signal comes once the kernel has started, which would otherwise run for hours."""
    program = f"""
import signal, warnings
from torchsketch.bench._inputs import grid
from torchsketch.graph import Graph, effective_resistance
from torchsketch.graph.exact import Pattern
from torchsketch.graph.iterative import _panels, _probes, _forms, _solver

def armed(function):
    def call(*arguments, **options):
        signal.setitimer(signal.ITIMER_REAL, 0.5)
        return function(*arguments, **options)
    return call

signal.signal(signal.SIGALRM, signal.default_int_handler)
warnings.simplefilter("ignore")
_forms._LEAST_ELIMINATED, _solver.MOST_ITERATIONS = 2, 10**7
_probes.Probes.tolerance = float("nan")
Pattern.factor = armed(Pattern.factor)
_panels.PanelSolver._run = armed(_panels.PanelSolver._run)
try:
    {call}
except KeyboardInterrupt:
    print("stopped")
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=60
    )
    assert done.stdout == "stopped\n", done.stderr


def test_elimination_tells_its_progress_and_passes_on_errors():
    class EnoughError(Exception):
        pass

    def progress(share):
        assert 0 < share < 1
        raise EnoughError

    with pytest.raises(EnoughError):
        effective_resistance(Graph.from_edges(grid(24, 24, 24)), progress=progress)


def test_another_process_finds_the_same_order(monkeypatch):
    arcs = np.r_[grid(9, 9, 9), grid(9, 9, 9)[:, ::-1]]
    arcs = arcs[np.argsort(arcs[:, 0], kind="stable")]
    graph = np.searchsorted(arcs[:, 0], np.arange(730)), arcs[:, 1]
    assert_array_equal(
        _dissection._in_another_process(*graph), _dissection.nested_dissection(729, arcs)
    )


@pytest.mark.parametrize("limit", [2, 5, 10])
def test_the_portable_path_peels_the_same_nodes(rng, limit):
    hubs = np.c_[rng.integers(0, 2, 900), rng.integers(2, 700, 900)]
    links = Graph.from_edges(np.r_[connected(rng, 700, 500), hubs])._topology.links.ravel()
    assert _portable_elimination.peel(700, links, limit) == host_code().peel(700, links, limit)


def test_a_solve_that_fails_falls_to_elimination_which_can_be_forced(iteratively, monkeypatch):
    edges = grid(9, 9)
    expected = by_lapack(81, edges, np.ones(len(edges)))[0, 80]
    monkeypatch.setattr(_solver, "MOST_ITERATIONS", 1)
    assert_allclose(effective_resistance(Graph.from_edges(edges), [[0, 80]]), expected)
    monkeypatch.delattr(_solver.Solver, "solve")
    found = effective_resistance(Graph.from_edges(edges), [[0, 80]], method="elimination")
    assert_allclose(found, expected)


def test_bounds_on_a_large_star():
    g = Graph.from_edges(np.c_[np.zeros(29_999, int), 1:30_000])
    assert_allclose(graph.resistance_bounds(g, hops=1), 1)
    assert_allclose(graph.resistance_bounds(g, [[5, 9]], hops=2), 2)


@pytest.mark.parametrize("decades", [1, 14])
def test_bounds_around_hubs_enclose_and_tighten(rng, monkeypatch, decades):
    monkeypatch.setattr(_bounds, "_HUB_DEGREE", 6)
    monkeypatch.setattr(_bounds, "_EDGES_AT_ONCE", 3000)
    edges = np.array(nx.barabasi_albert_graph(80, 2, seed=0).edges)
    g = Graph.from_edges(edges, 10 ** rng.uniform(0, decades, len(edges)))
    pairs = np.r_[edges, np.c_[:40, 40:80]]
    R, lower = effective_resistance(g, pairs), [0]
    for hops in (1, 2, 40):
        low, high = graph.resistance_bounds(g, pairs, hops=hops)
        assert np.all((low <= R * (1 + 1e-12)) & (high * (1 + 1e-12) >= R))
        lower.append(np.mean(low / R))
    assert lower == sorted(lower)


@pytest.mark.parametrize("edges", [expander(600), grid(25, 24)], ids=["expander", "grid"])
def test_connectivity_without_a_factor(iteratively, rng, edges):
    g = Graph.from_edges(edges, 1e-9 * rng.uniform(1, 9, len(edges)))
    expected = np.linalg.eigvalsh(g.laplacian().toarray())[1]
    assert_allclose(graph.algebraic_connectivity(g), expected, rtol=1e-9)


def test_kron_reduction_by_solves(iteratively, rng, monkeypatch):
    edges = np.r_[expander(300), [[0, 300], [300, 301], [302, 303], [301, 5]]]
    weights = rng.uniform(1, 9, (2, len(edges)))
    weights[:, -1] = 0
    g, kept = Graph.from_edges(edges, weights), [301, 302, *range(40)]
    expected = graph.kron_reduce(g, kept)
    monkeypatch.setattr(_reduction, "_SLOW_SECONDS", 0)
    found = graph.kron_reduce(g, kept)
    assert_array_equal(found.edges, expected.edges)
    assert_allclose(found.weights, expected.weights, atol=1e-8)
    assert not np.array_equal(found.weights, expected.weights)


def test_a_long_search_for_lambda_2_warns(iteratively, monkeypatch):
    monkeypatch.setattr(_fiedler, "seconds_of", lambda *_: 600)
    with pytest.warns(graph.GraphWarning, match="about 10 minutes; 2 / R"):
        graph.algebraic_connectivity(Graph.from_edges(grid(30, 30)))
