"""The self-contained pages of a run and of a comparison."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

from torchsketch.bench import _tables
from torchsketch.bench._advice import (
    LIKE_FOR_LIKE,
    advice,
    matrix_of,
    reliable,
    sketch_gains,
    verdict,
)
from torchsketch.bench._cases import DECOMPOSITIONS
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
        for row in reliable(rows):
            if row.ratio and not row.sketched and row.task in LIKE_FOR_LIKE:
                task = "decompositions" if row.task in DECOMPOSITIONS else row.task
                key = ", ".join(filter(None, [name, task, row.platform]))
                note = f"{row.case}: {_tables.figure(row.ratio)}x {row.peer}"
                series[key].append(Point(row.rows * row.columns, row.ratio, note))
    return plot(series, "entries of one matrix", "times faster than the peer", level=1)


def _speed_up_section(runs: Mapping[str, Sequence[Row]]) -> str:
    explanation = (
        "Each point is a case, against the library's own fastest function that gave a right "
        "answer. Hover over it for its shape and batch."
    )
    return _section(
        "Speed-up by size", explanation, speed_up_plot(runs), "No such case was timed reliably."
    )


def _error_plots(rows: Sequence[Row]) -> str:
    """One for each matrix whose rank varies, and one for each other task that has a sketch."""
    cases = {row.case for row in rows if row.sketched}
    plots: dict[str, dict[str, list[Point]]] = defaultdict(lambda: defaultdict(list))
    for row in reliable(rows):
        if row.case in cases and row.seconds and row.error is not None:
            title = f"low-rank {matrix_of(row)}" if row.task == "low-rank" else row.task
            kind = f"{'sketched' if row.sketched else 'exact'}, {'ours' if row.kernel else 'peer'}"
            note = f"{row.case} on {row.platform}: {row.contender}"
            plots[title][kind].append(Point(1e3 * row.seconds, max(row.error, 1e-17), note))
    return "".join(
        _tag("h3", title) + plot(dict(sorted(series.items())), "time (ms)", "relative error")
        for title, series in plots.items()
    )


def _rows_section(title: str, explanation: str, rows: Sequence[Row]) -> str:
    lines = [
        (f"{case} on {platform}", line)
        for (case, platform), group in groupby(rows, lambda row: (row.case, row.platform))
        for line in _tables.lines_of(list(group))
    ]
    return _tag("h2", title) + _tag("p", explanation) + _table(_tables.HEADINGS, lines)


def _gpu_sections(results: Results) -> list[str]:
    sections = []
    if jobs := [row for row in results.rows if row.derived_seconds]:
        explanation = "The derived times come from a cost model, and leave out Python's time."
        sections.append(_rows_section("Beside the derived times", explanation, jobs))
    if results.doctor is not None:
        text = "\n".join(map(as_markup, results.doctor.splitlines()))
        sections.append(_tag("h2", "The doctor's checks") + f"<div><pre>{text}</pre></div>")
    return sections


def report_page(results: Results) -> str:
    rows, gains = results.rows, sketch_gains(results.rows)
    state = "" if results.complete else " The run did not finish; these are the rows it had."
    by_rank = plot(gains, "rank", "exact time / sketched time", joined=True, level=1)
    parts = [
        _tag("h2", "What to use on this machine"),
        *(_tag("p", x) for x in advice(results) or ["No case was timed against a peer."]),
        _tag("h2", "This run"),
        _tag("p", f"Started {results.started}.{state}"),
        _list(_tables.description(results)),
        _speed_up_section({"": rows}),
        _section(
            "Error against time",
            "Lower and further left is better. For low-rank, each sketch has another rank, and the "
            "error is |A - AXA| / |A|. Other errors are against a float64 reference.",
            _error_plots(rows),
            "No case with a sketch was timed reliably.",
        ),
        _section(
            "Where sketching stops paying",
            "Above the dashed line, sketched_pinv is faster than every exact inverse.",
            by_rank and by_rank + _list({name: verdict(x) for name, x in gains.items()}),
            "No low-rank case was timed reliably.",
        ),
        *_gpu_sections(results),
        _rows_section(
            "All rows",
            "The spread is between quartiles. The first call includes any compilation.",
            [row for row in rows if not row.derived_seconds],
        ),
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
