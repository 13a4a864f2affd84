"""Results as rows of text, for the terminal and the page alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from torchsketch.bench._results import Results, Row

HEADINGS = "contender", "median", "spread", "first call", "memory", "error", "ratio", "kernel"


def figure(value: float) -> str:
    """Three digits, and no exponent for large values."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _in_units(value: float | None, units: Mapping[str, float]) -> str:
    if value is None:
        return "-"
    name = next((name for name, unit in units.items() if value >= unit), list(units)[-1])
    return f"{figure(value / units[name])} {name}"


def duration(seconds: float | None) -> str:
    return _in_units(seconds, {"s": 1, "ms": 1e-3, "us": 1e-6})


def _ratio(row: Row) -> str:
    return "" if row.ratio is None else f"{figure(row.ratio)}x" + "?" * bool(row.unreliable)


def _time(row: Row) -> str:
    return duration(row.seconds) + "?" * bool(row.unreliable)


def cells(row: Row) -> list[str]:
    """Under HEADINGS; or the contender and why it has no figures."""
    if row.status != "ok":
        return [row.contender, f"{row.status}: {row.reason}"]
    no_error = "NaN" if row.derived_seconds is None else "-"
    return [
        row.contender,
        _time(row),
        *map(duration, (row.spread_seconds, row.first_call_seconds)),
        _in_units(row.peak_bytes, {"GB": 1e9, "MB": 1e6, "kB": 1e3}),
        no_error if row.error is None else f"{row.error:.0e}",
        _ratio(row),
        row.kernel or "",
    ]


def lines_of(rows: Sequence[Row]) -> list[list[str]]:
    """The cells of one case's rows, and then any remarks on them, in one cell each."""
    remarks = [f"? unreliable: {x.unreliable}" for x in rows if x.unreliable]
    for row in rows:
        if row.seconds and row.derived_seconds:
            remarks.append(
                f"derived for an A100: {duration(row.derived_seconds)}; "
                f"measured over derived: {figure(row.seconds / row.derived_seconds)}"
            )
    return [*map(cells, rows), *([x] for x in dict.fromkeys(remarks))]


def description(results: Results) -> dict[str, str]:
    def listed(values: Mapping[str, object]) -> str:
        return ", ".join(f"{name} {x}" for name, x in values.items() if x is not None)

    hardware = {name.replace("_", " "): x for name, x in results.hardware.items()}
    if isinstance(size := hardware.pop("memory bytes", None), int):
        hardware["memory"] = f"{size / 1e9:.0f} GB"
    lines = {"hardware": listed(hardware), "versions": listed(results.versions)}
    return lines | {name: f"absent, as {reason}" for name, reason in results.absent.items()}


def side_by_side(runs: Mapping[str, Results]) -> list[list[str]]:
    """The headings, then each run's time and ratio for every row that any run has."""
    by_case: dict[tuple[str, str], dict[str, dict[str, Row]]] = {}
    for name, results in runs.items():
        for row in results.rows:
            by_case.setdefault((row.case, row.platform), {}).setdefault(row.contender, {})[name] = (
                row
            )

    def cell(row: Row | None) -> str:
        if row is None or row.status != "ok":
            return "-" if row is None else row.status
        return _time(row) + (f" ({_ratio(row)})" if row.ratio else "")

    return [["case", "platform", "contender", *runs]] + [
        [*key, contender, *(cell(rows.get(name)) for name in runs)]
        for key, contenders in by_case.items()
        for contender, rows in contenders.items()
    ]


def printable(text: str) -> str:
    """Names from files must not steer the terminal."""
    return "".join(x if x.isprintable() else x.encode("unicode_escape").decode() for x in text)


def aligned(line: Sequence[str], widths: Sequence[int]) -> str:
    """A negative width aligns to the left."""
    pairs = zip(map(printable, line), widths, strict=False)
    return "  ".join(x.ljust(-w) if w < 0 else x.rjust(w) for x, w in pairs).rstrip()
