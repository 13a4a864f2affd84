"""Times contenders against each other."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torchsketch.bench._contention import share_of_cores, wait_for_own_threads

# Each contender keeps the processor for this long at a turn, so that it runs with warm caches.
_TURN_SECONDS = 0.02
# One other busy process on two cores leaves us 0.5 to 0.85; an idle machine, above 0.95.
_LEAST_SHARE = 0.9
# A timing is unstable if its slower turns take this many times as long as its quicker ones.
_MOST_DRIFT = 1.5
# How often a race is run at most, and how often a busy machine is probed before giving up.
_MOST_ATTEMPTS, _MOST_PROBES = 3, 8


class Timing(NamedTuple):
    """In seconds."""

    median: float
    #: The distance between the quartiles.
    spread: float
    samples: int
    #: The upper over the lower quartile of the medians of its turns.
    drift: float


class Outcome(NamedTuple):
    timings: dict[str, Timing]
    #: The reason, for each contender whose timing cannot be trusted.
    doubts: dict[str, str]
    attempts: int


def timed(
    run: Callable[[], Any], synchronize: Callable[[], None] = lambda: None
) -> tuple[float, Any]:
    """The seconds that one call takes until the device has finished, and its result."""
    synchronize()
    start = time.perf_counter()
    result = run()
    synchronize()
    return time.perf_counter() - start, result


def _quartiles(values: list[float]) -> list[float]:
    return statistics.quantiles(values, method="inclusive") if values[1:] else values * 3


def summarize(turns: list[list[float]]) -> Timing:
    samples = [seconds for turn in turns for seconds in turn]
    lower, median, upper = _quartiles(samples)
    quick, _, slow = _quartiles([statistics.median(turn) for turn in turns])
    return Timing(median, upper - lower, len(samples), slow / quick)


def race(
    contenders: Mapping[str, Callable[[], Any]],
    synchronize: Callable[[], None] = lambda: None,
    *,
    seconds: float = 1.0,
    rounds: int = 3,
    after_round: Callable[[], Any] = lambda: None,
) -> dict[str, Timing]:
    """Runs warmed-up contenders in turns, so that a machine's changes of pace touch them alike.

    It goes on for at least `rounds`, and until the calls have taken `seconds` in all.
    """
    turns: dict[str, list[list[float]]] = {name: [] for name in contenders}
    spent, done = 0.0, 0
    while contenders and (done < rounds or spent < seconds):
        for name, run in contenders.items():
            wait_for_own_threads()
            turn: list[float] = []
            while sum(turn) < _TURN_SECONDS and len(turn) < 1000:
                turn.append(timed(run, synchronize)[0])
            turns[name].append(turn)
            spent += max(sum(turn), _TURN_SECONDS)
        after_round()
        done += 1
    return {name: summarize(x) for name, x in turns.items()}


def _doubts(timings: Mapping[str, Timing], share: float) -> dict[str, str]:
    if share < _LEAST_SHARE:
        return dict.fromkeys(timings, f"the machine was busy, and left us {share:.0%} of its time")
    return {
        name: f"its time changed {timing.drift:.1f}-fold between turns"
        for name, timing in timings.items()
        if timing.drift > _MOST_DRIFT
    }


def checked_race(
    contenders: Mapping[str, Callable[[], Any]],
    synchronize: Callable[[], None] = lambda: None,
    *,
    threads: int,
    seconds: float,
    rounds: int,
) -> Outcome:
    """A `race` that is repeated if the machine was busy, or a contender's time unstable.

    On a busy machine, a library whose threads wait for each other can run a thousand times slower,
    and steadily so. Hence the machine is probed too, with as many `threads` as contenders use.
    """
    shares: list[float] = []

    def probe() -> float:
        shares.append(share_of_cores(threads))
        return shares[-1]

    attempts = 0
    while True:
        shares.clear()
        timings = race(contenders, synchronize, seconds=seconds, rounds=rounds, after_round=probe)
        doubts, attempts = _doubts(timings, statistics.median_low(shares or [1])), attempts + 1
        may_repeat = doubts and attempts < _MOST_ATTEMPTS
        if not (may_repeat and any(probe() >= _LEAST_SHARE for _ in range(_MOST_PROBES))):
            return Outcome(timings, doubts, attempts)
