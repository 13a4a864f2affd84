"""Ratios to peers, measured in turns within one run and printed as a table at its end."""

import os
from pathlib import Path

import pytest
import threadpoolctl
import torch

from torchsketch.bench._timing import checked_race, timed

THREADS = 2
_rows = []


@pytest.fixture(scope="session", autouse=True)
def _two_threads():
    torch.set_num_threads(THREADS)
    with threadpoolctl.threadpool_limits(THREADS):
        yield


@pytest.fixture
def record(benchmark):
    """Adds a line to the table, and to pytest-benchmark's saved results."""

    def add(label, figure):
        benchmark.extra_info[label] = figure
        _rows.append(f"| {label} | {figure} |")

    return add


@pytest.fixture
def compare(benchmark, record):
    """Races `ours` against named peers, records the ratios, and returns all results by name."""

    def run(label, ours, peers, *, synchronize=lambda: None, seconds=0.5, slow=5):
        everyone = {"ours": ours, **peers}
        first = {name: timed(f, synchronize) for name, f in everyone.items()}
        slow_peers = [name for name in peers if first[name][0] >= slow]
        # For a peer that takes many seconds, one warmed run is measurement enough.
        times = {name: timed(peers[name], synchronize)[0] for name in slow_peers}
        quick = {name: f for name, f in everyone.items() if name not in slow_peers}
        rounds = 5 if first["ours"][0] < 1 else 2
        timings, doubts, _ = checked_race(
            quick, synchronize, threads=THREADS, seconds=seconds, rounds=rounds
        )
        times |= {name: timing.median for name, timing in timings.items()}
        if benchmark.stats is None:
            benchmark.pedantic(timed, (ours, synchronize), rounds=rounds - 1)
        ratios = ", ".join(f"{times[name] / times['ours']:.3g}x {name}" for name in peers)
        record(label, f"{times['ours'] * 1e3:.3g} ms; {ratios}" + "; UNRELIABLE" * bool(doubts))
        return {name: result for name, (_, result) in first.items()}

    return run


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("TORCHSKETCH_DATA")
    if not folder:
        pytest.skip("TORCHSKETCH_DATA does not name the folder of public data")
    return Path(folder)


def pytest_terminal_summary(terminalreporter):
    if _rows:
        terminalreporter.section("our time; how many times faster than each peer")
        terminalreporter.write_line("\n".join(_rows))
