"""Measures one case on one platform."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torchsketch.bench._cases import Case
from torchsketch.bench._contenders import Contender, contenders
from torchsketch.bench._platforms import Platform, Unavailable
from torchsketch.bench._results import Row
from torchsketch.bench._timing import checked_race, timed
from torchsketch.native import thread_count

# A peer whose error is above this, and this many times ours, has not done the task.
_WRONG, _TIMES_OURS = 0.1, 100


def _record_failure(row: Row, error: Exception) -> None:
    text = str(error).strip().partition("\n")[0]
    if isinstance(error, Unavailable):
        row.status, row.reason = "skipped", text
    elif isinstance(error, MemoryError) or any(x in text for x in ("out of memory", "t allocate")):
        row.status, row.reason = "out of memory", text
    else:
        row.status, row.reason = "failed", f"{type(error).__name__}: {text}"


def _guarded(row: Row, step: Callable[[], Any]) -> Any:
    """Other libraries may fail in any way, and the run must go on."""
    try:
        return step() if row.status == "ok" else None
    except Exception as error:
        return _record_failure(row, error)


def _warm_up(row: Row, contender: Contender, platform: Platform) -> None:
    row.first_call_seconds, result = timed(contender.run, platform.synchronize)
    error = contender.error(result)
    row.error = error if math.isfinite(error) else None
    del result
    row.peak_bytes = platform.peak_memory(contender.run)


def _set_ratio(row: Row, peers: list[Row]) -> None:
    """Against the fastest peer that is right; for a sketch, a sketching one if there is any."""
    limit = max(_WRONG, _TIMES_OURS * (row.error or 0))
    right = [x for x in peers if x.error is not None and x.error <= limit] or peers
    alike = [x for x in right if x.sketched == row.sketched] or right
    if alike and row.seconds:
        fastest = min(alike, key=lambda x: x.seconds or 0)
        row.ratio, row.peer = (fastest.seconds or 0) / row.seconds, fastest.contender
        if fastest.unreliable and not row.unreliable:
            row.unreliable = "its peer's time is unstable"


def measure(case: Case, platform: Platform, name: str, seconds: float) -> list[Row]:
    """A row for each contender, which together race for about `seconds`."""
    sizes = case.batch, case.rows, case.columns, case.rank
    blank = partial(Row, case.label, case.task, *sizes, case.dtype, case.source, name)
    return rows_of(blank, partial(contenders, case, platform), platform, seconds)


def rows_of(
    blank: Callable[..., Row],
    prepare: Callable[[], list[Contender]],
    platform: Platform,
    seconds: float,
) -> list[Row]:
    """`blank` makes a row from a contender's name, kernel and whether it sketches."""
    whole = blank("all")
    entrants = _guarded(whole, prepare)
    if entrants is None:
        return [whole]
    rows = [blank(x.name, x.kernel, x.sketched) for x in entrants]
    for row, contender in zip(rows, entrants, strict=True):
        _guarded(row, partial(_warm_up, row, contender, platform))

    def run(row: Row, contender: Contender) -> None:
        _guarded(row, contender.run)

    runs = {
        x.name: partial(run, row, x)
        for row, x in zip(rows, entrants, strict=True)
        if row.status == "ok"
    }
    slowest = max(row.first_call_seconds or 0 for row in rows)
    outcome = _guarded(
        whole,
        partial(
            checked_race,
            runs,
            platform.synchronize,
            threads=thread_count() if platform.hardware is None else 1,
            seconds=seconds,
            rounds=3 if slowest < 1 else 2,
        ),
    )
    if outcome is None:
        return [whole]
    done = [row for row in rows if row.status == "ok"]
    for row in done:
        row.seconds, row.spread_seconds, row.samples, _ = outcome.timings[row.contender]
        row.unreliable, row.attempts = outcome.doubts.get(row.contender), outcome.attempts
    for row in done:
        if row.kernel is not None:
            _set_ratio(row, [x for x in done if x.kernel is None])
    return rows
