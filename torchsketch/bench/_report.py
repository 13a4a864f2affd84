"""The self-contained pages of a run and of a comparison."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby, pairwise

from torchsketch.bench import _tables
from torchsketch.bench._plot import Point, as_markup, plot
from torchsketch.bench._results import Results, Row

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body {{ font: 15px/1.45 sans-serif; color: #222; max-width: 56em; margin: auto; padding: 1em }}
p, li {{ overflow-wrap: anywhere }}
svg {{ max-width: 100%; height: auto }}
div {{ overflow-x: auto }}
table {{ border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }}
td, th {{ padding: 2px 10px; text-align: right; white-space: nowrap }}
tr > :first-child, [colspan] {{ text-align: left }}
[colspan] {{ white-space: normal }}
th[colspan] {{ background: #f0f0f0 }}
</style></head><body><h1>{title}</h1>
{body}
</body></html>
"""


def _tag(name: str, text: str, span: int = 1) -> str:
    return f"<{name}{f' colspan={span}' * (span > 1)}>{as_markup(text)}</{name}>"


def _list(lines: Mapping[str, str]) -> str:
    return f"<ul>{''.join(_tag('li', f'{name}: {text}') for name, text in lines.items())}</ul>"


def _table(headings: Sequence[str], lines: Iterable[tuple[str, Sequence[str]]]) -> str:
    """Each line comes with the title of its group. Its last cell fills the columns it lacks."""
    rows = ["".join(_tag("th", x) for x in headings)]
    for title, group in groupby(lines, lambda line: line[0]):
        rows.append(_tag("th", title, len(headings)))
        for _, (*cells, last) in group:
            span = len(headings) - len(cells)
            rows.append("".join(_tag("td", x) for x in cells) + _tag("td", last, span))
    return f"<div><table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table></div>"


def _section(title: str, explanation: str, picture: str, if_empty: str) -> str:
    return _tag("h2", title) + _tag("p", explanation if picture else if_empty) + picture


def speed_up_plot(runs: Mapping[str, Sequence[Row]]) -> str:
    series = defaultdict(list)
    for name, rows in runs.items():
        for row in rows:
            if row.ratio and not row.sketched and row.task in ("pinv", "lstsq", "backward"):
                key = ", ".join(filter(None, [name, row.task, row.platform]))
                note = f"{row.case}: {_tables.figure(row.ratio)}x {row.peer}"
                series[key].append(Point(row.rows * row.columns, row.ratio, note))
    return plot(series, "entries of one matrix", "times faster than the peer", level=1)


def _speed_up_section(runs: Mapping[str, Sequence[Row]]) -> str:
    explanation = (
        "Each point is a case, against the library's own fastest function that gave a right "
        "answer. Hover over it for its shape and batch."
    )
    return _section("Speed-up by size", explanation, speed_up_plot(runs), "No such case was run.")


def _error_plot(rows: Sequence[Row], task: str) -> str:
    cases, series = (
        {row.case for row in rows if row.sketched and row.task == task},
        defaultdict(list),
    )
    for row in rows:
        if row.case in cases and row.seconds and row.error is not None:
            kind = f"{'sketched' if row.sketched else 'exact'}, {'ours' if row.kernel else 'peer'}"
            note = f"{row.case} on {row.platform}: {row.contender}"
            series[kind].append(Point(1e3 * row.seconds, max(row.error, 1e-17), note))
    picture = plot(dict(sorted(series.items())), "time (ms)", "relative error")
    return picture and _tag("h3", task) + picture


def sketch_gains(rows: Sequence[Row]) -> dict[str, list[Point]]:
    """For each matrix and platform, the fastest exact time over our sketch's time, by rank."""
    done, series = [x for x in rows if x.task == "low-rank" and x.seconds], defaultdict(list)
    for row in done:
        alike = [x for x in done if (x.case, x.platform) == (row.case, row.platform)]
        exact = [x.seconds for x in alike if x.seconds and not x.sketched]
        if row.sketched and row.kernel and row.rank and row.seconds and exact:
            name = f"{row.source or ''} {row.batch} x {row.rows}x{row.columns} {row.dtype}"
            point = Point(row.rank, min(exact) / row.seconds, row.case)
            series[f"{name.strip()}, {row.platform}"].append(point)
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


def report_page(results: Results) -> str:
    rows, gains = results.rows, sketch_gains(results.rows)
    state = "" if results.complete else " The run did not finish; these are the rows it had."
    by_rank = plot(gains, "rank", "exact time / sketched time", joined=True, level=1)
    lines = ((f"{row.case} on {row.platform}", _tables.cells(row)) for row in rows)
    parts = [
        _tag("p", f"Started {results.started}.{state}"),
        _list(_tables.description(results)),
        _speed_up_section({"": rows}),
        _section(
            "Error against time",
            "Errors are against a float64 reference. Lower and further left is better.",
            "".join(_error_plot(rows, task) for task in ("low-rank", "lstsq", "resistance")),
            "No case with a sketch was run.",
        ),
        _section(
            "Where sketching stops paying",
            "Above the dashed line, sketched_pinv is faster than every exact inverse.",
            by_rank and by_rank + _list({name: verdict(x) for name, x in gains.items()}),
            "No low-rank case was run.",
        ),
        _tag("h2", "All rows"),
        _tag("p", "The spread is between quartiles. The first call includes any compilation."),
        _table(_tables.HEADINGS, lines),
    ]
    return _PAGE.format(title="torchsketch benchmarks", body="\n".join(parts))


def comparison_page(runs: Mapping[str, Results]) -> str:
    headings, *lines = _tables.side_by_side(runs)
    parts = [
        *(_tag("h2", name) + _list(_tables.description(x)) for name, x in runs.items()),
        _speed_up_section({name: results.rows for name, results in runs.items()}),
        _tag("h2", "Median times, with ratios to the peer"),
        _table(headings[2:], ((f"{x[0]} on {x[1]}", x[2:]) for x in lines)),
    ]
    return _PAGE.format(title="torchsketch benchmarks, side by side", body="\n".join(parts))
