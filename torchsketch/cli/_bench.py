"""`torchsketch bench` and `torchsketch bench compare`."""

from __future__ import annotations

import argparse
import csv
import sys
import textwrap
from dataclasses import astuple, fields
from functools import partial
from itertools import count, product
from pathlib import Path
from typing import Any

from torchsketch._core import whole_file
from torchsketch.bench import (
    HEADINGS,
    NAMES,
    Case,
    Platform,
    Results,
    Row,
    Unavailable,
    advice,
    aligned,
    comparison_page,
    derived_seconds,
    description,
    lines_of,
    measure,
    measure_job,
    platform_named,
    printable,
    read_results,
    report_page,
    side_by_side,
)
from torchsketch.cli._bench_options import add_options, chosen_cases
from torchsketch.cli._doctor import examine
from torchsketch.cli._output import as_text

_FILES = "results.json", "results.csv", "report.html"
_WIDTHS = 0, -30, 9, 9, 10, 8, 5, 7, -8
_GPUS, _GPU_FOLDER = ("torch-cuda", "cupy"), Path("torchsketch-gpu")


def add_command(commands: Any) -> None:
    parser = commands.add_parser("bench", help="time us against each library's own functions")
    add_options(parser)
    parser.set_defaults(run=_run)
    compare = parser.add_subparsers(metavar="[compare]").add_parser(
        "compare", help="set result files side by side"
    )
    compare.add_argument("files", type=Path, nargs="+", help="results.json files, or their folders")
    compare.add_argument("--out", type=Path, metavar="DIR", help="write comparison.html")
    compare.set_defaults(run=_compare)


def _make_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out is {folder}, which is a file; name a folder")
    folder.mkdir(parents=True, exist_ok=True)


def _set_earlier_run_aside(folder: Path) -> None:
    if earlier := [folder / name for name in _FILES if (folder / name).exists()]:
        aside = next(x for k in count(1) if not (x := folder / f"earlier-{k}").exists())
        aside.mkdir()
        for file in earlier:
            file.rename(aside / file.name)
        print(f"note: an earlier run's files were moved to {aside}", file=sys.stderr)


def _save(results: Results, folder: Path | None, *, everything: bool = True) -> None:
    if folder is None:
        return
    with whole_file(folder / _FILES[0]) as file:
        file.write(results.to_json())
    if not everything:
        return
    with whole_file(folder / _FILES[1]) as file:
        lines = [[x.name for x in fields(Row)], *(map(as_text, astuple(x)) for x in results.rows)]
        csv.writer(file).writerows(lines)
    with whole_file(folder / _FILES[2]) as file:
        file.write(report_page(results))


def _platform(name: str) -> Platform:
    kind, _, index = name.partition(":")
    return platform_named(kind, int(index) if index else None)


def _find_platforms(names: list[str]) -> tuple[list[str], Results]:
    present, absent = {}, {}
    for name in names:
        try:
            present[name] = _platform(name).hardware
        except Unavailable as reason:
            absent[name] = str(reason)
    devices = {name: hardware for name, hardware in present.items() if hardware}
    return list(present), Results.starting_now(devices, absent)


def _measure_all(cases: list[Case], names: list[str], results: Results, options: Any) -> None:
    from tqdm import tqdm

    seconds = (
        options.seconds if options.seconds is not None else 0.1 if options.suite == "quick" else 1
    )
    steps = [(x.label, name, partial(measure, x)) for x, name in product(cases, names)]
    if options.gpu:
        with_torch = [name for name in names if name.startswith("torch")] or names
        jobs = product(derived_seconds(), with_torch)
        steps += [(job, name, partial(measure_job, job)) for job, name in jobs]
    print("\n" + aligned(["", *HEADINGS], _WIDTHS))
    for label, name, step in tqdm(steps, unit="case", leave=False, disable=None):
        rows = step(_platform(name), name, seconds)
        results.rows += rows
        _save(results, options.out, everything=False)
        lines = [aligned(["", *line], _WIDTHS) for line in lines_of(rows)]
        tqdm.write("\n".join([printable(f"{label} on {name}"), *lines]))


def _examine(results: Results, folder: Path) -> None:
    """Saves each line at once, as a wrong kernel may end the process."""

    def say(line: str) -> None:
        print(line, flush=True)
        results.doctor = f"{results.doctor or ''}{line}\n"
        _save(results, folder, everything=False)

    print()
    results.healthy = examine(say)


def _run(options: argparse.Namespace) -> int:
    cases, usual = chosen_cases(options), _GPUS if options.gpu else NAMES
    names, results = _find_platforms(list(dict.fromkeys(options.devices or usual)))
    for name, text in description(results).items():
        print(f"{name}: {text}")
    if not names:
        raise ValueError("none of the devices asked for is present")
    if options.gpu and options.out is None:
        options.out = _GPU_FOLDER
    if options.out is not None:
        _make_folder(options.out)
        _set_earlier_run_aside(options.out)
    _save(results, options.out)
    try:
        if options.gpu:
            _examine(results, options.out)
        _measure_all(cases, names, results, options)
        results.complete = True
    except KeyboardInterrupt:
        kept = f"; the rows so far are in {options.out}" if options.out else ""
        print(f"\ninterrupted{kept}", file=sys.stderr)
        return 130
    finally:
        _save(results, options.out)
    for sentence in advice(results):
        print("\n" + textwrap.fill(printable(sentence), 100))
    if options.out is not None:
        print(f"\nThe report is {options.out / _FILES[2]}, and {_FILES[0]} beside it holds all.")
    return int(results.healthy is False)


def _compare(options: argparse.Namespace) -> int:
    runs = {str(path): read_results(path) for path in options.files}
    for name, results in runs.items():
        state = "" if results.complete else " (did not finish)"
        print(printable(f"{name}{state}: {description(results)['hardware']}"))
    table = side_by_side(runs)
    widths = [max(len(printable(x)) for x in column) for column in zip(*table, strict=True)]
    widths[:3] = [-width for width in widths[:3]]
    print("", *(aligned(line, widths) for line in table), sep="\n")
    if options.out is not None:
        _make_folder(options.out)
        with whole_file(options.out / "comparison.html") as file:
            file.write(comparison_page(runs))
    return 0
