"""Times contenders against each other."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

# Each contender keeps the processor for this long at a turn, so that it runs with warm caches.
_TURN_SECONDS = 0.02


class Timing(NamedTuple):
    """In seconds."""

    median: float
    #: The distance between the quartiles.
    spread: float
    samples: int


def timed(
    run: Callable[[], Any], synchronize: Callable[[], None] = lambda: None
) -> tuple[float, Any]:
    """The seconds that one call takes until the device has finished, and its result."""
    synchronize()
    start = time.perf_counter()
    result = run()
    synchronize()
    return time.perf_counter() - start, result


def summarize(samples: list[float]) -> Timing:
    lower, _, upper = (
        statistics.quantiles(samples, method="inclusive") if samples[1:] else (0, 0, 0)
    )
    return Timing(statistics.median(samples), upper - lower, len(samples))


def race(
    contenders: Mapping[str, Callable[[], Any]],
    synchronize: Callable[[], None] = lambda: None,
    *,
    seconds: float = 1.0,
    rounds: int = 3,
    pause: float = 0.0,
) -> dict[str, Timing]:
    """Runs warmed-up contenders in turns, so that a machine's changes of pace touch them alike.

    It goes on for at least `seconds` and `rounds`. A `pause` before each turn lets the last
    contender's idle threads stop spinning.
    """
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    start, done = time.perf_counter(), 0
    while contenders and (done < rounds or time.perf_counter() - start < seconds):
        for name, run in contenders.items():
            time.sleep(pause)
            turn: list[float] = []
            while sum(turn) < _TURN_SECONDS and len(turn) < 1000:
                turn.append(timed(run, synchronize)[0])
            samples[name] += turn
        done += 1
    return {name: summarize(times) for name, times in samples.items()}
