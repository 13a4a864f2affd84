"""What a run says about which function to use. Unreliable rows have no say."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

from torchsketch.bench._cases import DECOMPOSITIONS
from torchsketch.bench._plot import Point
from torchsketch.bench._results import Results, Row
from torchsketch.bench._tables import duration, figure

#: The tasks in which the peer does just what we do.
LIKE_FOR_LIKE = ("pinv", "lstsq", "backward", *DECOMPOSITIONS)
# Ratios between this and its reciprocal are within the noise.
_TIE = 0.9


def reliable(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row.seconds and not row.unreliable]


def matrix_of(row: Row) -> str:
    """A name for the input and platform, which is the same at every rank."""
    batch = f"{row.batch} x " * (row.batch > 1)
    return (
        f"{row.source or ''} {batch}{row.rows}x{row.columns} {row.dtype} on {row.platform}".strip()
    )


def _error(row: Row) -> str:
    return "not finite" if row.error is None else f"{row.error:.0e}"


def _with_error(row: Row) -> str:
    return f"|A - AXA| / |A| is {_error(row)}"


def sketch_gains(rows: Sequence[Row]) -> dict[str, list[Point]]:
    """For each matrix and platform, the fastest exact time over our sketch's time, by rank."""
    done, series = [x for x in reliable(rows) if x.task == "low-rank"], defaultdict(list)
    for row in done:
        alike = [x for x in done if (x.case, x.platform) == (row.case, row.platform)]
        exact = [x.seconds for x in alike if x.seconds and not x.sketched]
        if row.sketched and row.kernel and row.rank and row.seconds and exact:
            point = Point(row.rank, min(exact) / row.seconds, _with_error(row))
            series[matrix_of(row)].append(point)
    return {name: sorted(points) for name, points in series.items()}


def verdict(points: Sequence[Point]) -> str:
    """Where the gain last falls through 1, interpolated between the ranks that were tried."""
    if points[-1].y >= 1:
        return f"sketching still pays at rank {points[-1].x}, the highest tried"
    for a, b in reversed(list(pairwise(points))):
        if a.y >= 1:
            rank = a.x * (b.x / a.x) ** (math.log(a.y) / math.log(a.y / b.y))
            return f"sketching stops paying near rank {rank:.0f}"
    return f"sketching does not pay even at rank {points[0].x}"


def _on_trust(results: Results) -> Iterator[str]:
    if results.healthy is False:
        yield "A check of the doctor FAILED. Read its output before you rely on any kernel."
    timed = [row for row in results.rows if row.seconds]
    if doubtful := [row for row in timed if row.unreliable]:
        yield (
            f"WARNING: {len(doubtful)} of {len(timed)} timings are unreliable, as the machine was "
            'busy or they would not settle. They are marked "?", and left out of the advice and '
            "the plots. Run again on an idle machine."
        )


def _against_libraries(rows: Sequence[Row]) -> Iterator[str]:
    ratios = [(x.ratio, x) for x in rows if x.ratio and x.task in LIKE_FOR_LIKE and not x.sketched]
    for platform in dict.fromkeys(row.platform for _, row in ratios):
        here = [(ratio, row) for ratio, row in ratios if row.platform == platform]
        medians = {
            task: statistics.median(ratio for ratio, row in here if row.task == task)
            for task in dict.fromkeys(row.task for _, row in here)
        }
        if gains := [f"{task} ({figure(x)}x)" for task, x in medians.items() if x * _TIE > 1]:
            yield (
                f"On {platform}, use torchsketch for {', '.join(gains)}; these are the median "
                "speed-ups over the library's own functions."
            )
        if losses := [(ratio, row.case, row.peer) for ratio, row in here if ratio < _TIE]:
            ratio, case, peer = min(losses)
            yield (
                f"On {platform}, the library is faster in {len(losses)} of {len(here)} cases; keep "
                f"{peer} for {case}, where it is {figure(1 / ratio)} times as fast."
            )
        if not gains and not losses:
            yield f"On {platform}, torchsketch and the library are about as fast."


def _against_formulas(rows: Sequence[Row]) -> Iterator[str]:
    rows = [row for row in rows if row.task == "by-hand"]
    ours = {(x.case, x.platform): x for x in rows if x.kernel}
    pairs = [(x, ours.get((x.case, x.platform))) for x in rows if x.contender == "LU of A'A"]
    matched = [(theirs, mine) for theirs, mine in pairs if mine]
    if matched:
        ratio = statistics.median((x.seconds or 0) / (y.seconds or 1) for x, y in matched)
        theirs, mine = max(matched, key=lambda x: math.inf if x[0].error is None else x[0].error)
        yield (
            f"The normal equations by hand take {figure(ratio)} times as long as lstsq. Their "
            f"worst error is {_error(theirs)}, where that of lstsq is {_error(mine)}."
        )


def _on_sketching(rows: Sequence[Row]) -> Iterator[str]:
    gains = sketch_gains(rows)
    best = {name: max(points, key=lambda point: point.y) for name, points in gains.items()}
    paying = {name: point for name, point in best.items() if point.y >= 1}
    if paying:
        name = max(paying, key=lambda name: paying[name].y)
        rank, gain, error = paying[name]
        yield (
            f"For {name}, {verdict(gains[name])}. At rank {rank}, sketched_pinv is {figure(gain)} "
            f"times as fast as an exact inverse, and {error}."
        )
    if others := [name for name in best if name not in paying]:
        yield f"Sketching paid at no rank for {'; '.join(others)}."


def _on_resistances(rows: Sequence[Row]) -> Iterator[str]:
    ours = [row for row in rows if row.task == "resistance" and row.kernel]
    if exact := max(
        (x for x in ours if not x.sketched), key=lambda x: x.seconds or 0, default=None
    ):
        alike = [x for x in ours if (x.case, x.platform) == (exact.case, exact.platform)]
        best = min(alike, key=lambda x: x.seconds or 0)
        yield (
            f"For {exact.case}, the fastest way is {best.contender}: {duration(best.seconds)} on "
            f"{best.platform}, with an error of {_error(best)}."
        )


def advice(results: Results) -> list[str]:
    """A few sentences on what to use on this machine."""
    rows = reliable(results.rows)
    topics = _against_libraries, _against_formulas, _on_sketching, _on_resistances
    return [*_on_trust(results), *(sentence for topic in topics for sentence in topic(rows))]
