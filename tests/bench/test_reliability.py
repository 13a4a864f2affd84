"""Timings that cannot be trusted are repeated, and then marked."""

import itertools
import os
import subprocess
import sys

import pytest

from torchsketch.bench import _timing
from torchsketch.bench._advice import advice
from torchsketch.bench._contention import share_of_cores
from torchsketch.bench._results import Results, Row


@pytest.fixture
def raced(monkeypatch):
    """Races one contender for three turns, on a machine and with times that follow a script."""

    def run(shares, seconds):
        shares, seconds = (itertools.chain(x, itertools.repeat(x[-1])) for x in (shares, seconds))
        monkeypatch.setattr(_timing, "share_of_cores", lambda threads: next(shares))
        monkeypatch.setattr(_timing, "timed", lambda *_: (next(seconds), None))
        found = _timing.checked_race({"it": None}, threads=2, seconds=0, rounds=3)
        return found.timings["it"].median, found.attempts, found.doubts.get("it")

    return run


def test_a_steady_timing_is_taken_once(raced):
    assert raced([1, 0.5, 1], [1, 1.2, 1.1]) == (1.1, 1, None)


def test_a_passing_disturbance_is_waited_out(raced):
    assert raced([0.5] * 5 + [1], [900, 900, 900, 1]) == (1, 2, None)
    assert raced([1], [1, 9, 4, 2]) == (2, 2, None)


def test_what_stays_unreliable_says_why(raced):
    assert raced([0.5], [9]) == (9, 1, "the machine was busy, and left us 50% of its time")
    assert raced([1], [1, 3, 5] * 3) == (3, 3, "its time changed 2.0-fold between turns")


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it shares one core out")
def test_another_process_on_our_core_is_seen():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    spin = [sys.executable, "-uc", "print()\nwhile True: pass"]
    try:
        with subprocess.Popen(spin, stdout=subprocess.PIPE) as other:
            other.stdout.readline()
            shares = sorted(share_of_cores(1) for _ in range(5))
            other.kill()
    finally:
        os.sched_setaffinity(0, cores)
    assert shares[2] < _timing._LEAST_SHARE


def test_advice_follows_the_reliable_rows():
    def row(case, ratio, **more):
        given = case, case.split()[0], 1, 3, 3, None, "float32", None, "numpy", "ours", "avx2"
        return Row(*given, seconds=1, ratio=ratio, peer="theirs", **more)

    rows = [row("pinv a", 8), row("pinv b", 1000, unreliable="busy"), row("qr c", 0.5)]
    warning, gains, losses = advice(Results("", {}, {}, {}, True, rows))
    assert "1 of 3 timings are unreliable" in warning
    assert "use torchsketch for pinv (8x);" in gains
    assert "keep theirs for qr c, where it is 2 times as fast" in losses
