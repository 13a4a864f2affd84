"""`torchsketch resistance`: effective resistances of a graph file, as CSV."""

from __future__ import annotations

import argparse
import csv
import io
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from torchsketch._core import backend_of, whole_file
from torchsketch.bench import Unavailable, platform_named
from torchsketch.cli._interruptible import interruptibly, leave_at_once
from torchsketch.cli._output import as_text
from torchsketch.graph import effective_resistance
from torchsketch.graph.io import FORMATS, LineError, read_graph, read_lines, table_of_pairs
from torchsketch.graph.structure import Graph


def add_command(commands: Any) -> None:
    parser = commands.add_parser("resistance", help="effective resistances of a graph file, as CSV")
    add = parser.add_argument
    add("file", type=Path, help="an edge list, CSV, Matrix Market, METIS, DIMACS or PACE file")
    add("--pairs", type=Path, metavar="FILE", help="two node labels a line (default: every edge)")
    add("--eps", type=float, help="allow this relative error (default: exact)")
    add("--seed", type=int, default=0, help="seeds the sketch (default: 0)")
    add("--device", default="cpu", help="cpu, cuda or cuda:N; where a sketch is solved")
    add("-o", "--output", type=Path, metavar="FILE", help="default: standard output")
    add("--format", choices=FORMATS, default="auto")
    add("--resistances", action="store_true", help="the weights are resistances, not conductances")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the list has a header row")
    add("--encoding", help="if the files are not UTF-8 or UTF-16")
    parser.set_defaults(run=_run)


def _on_device(g: Graph, device: str) -> Graph:
    if device == "cpu":
        return g
    if not re.fullmatch(r"cuda(:\d+)?", device):
        raise ValueError(f"--device is {device!r}; choose cpu, cuda or cuda:N")
    reasons = []
    for name in ("torch-cuda", "cupy"):
        try:
            return g.with_weights(platform_named(name, int(device[5:] or 0)).array(g.weights))
        except Unavailable as reason:
            reasons.append(str(reason))
    raise ValueError(f"--device {device} is not available: {'; '.join(reasons)}")


def _read_pairs(path: Path, g: Graph, encoding: str | None) -> list[list[int]]:
    number = {str(label): index for index, label in enumerate(g.labels)}
    try:
        table = table_of_pairs(read_lines(path, encoding), None)
        if unknown := [(line, x) for line, row in table for x in row[:2] if x not in number]:
            line, name = unknown[0]
            raise LineError(line, f"the graph has no node {name!r}")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return [[number[name] for name in row[:2]] for _, row in table]


def _rows(options: argparse.Namespace) -> Iterator[tuple[Any, Any, float]]:
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=1, desc="reading", bar_format=layout, leave=False, disable=None) as bar:
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            names = ("format", "resistances", "header", "encoding")
            g = read_graph(options.file, **{name: getattr(options, name) for name in names})
        for note in notes:
            bar.write(f"note: {note.message}", file=sys.stderr)
        pairs = (
            g.edges.tolist()
            if options.pairs is None
            else _read_pairs(options.pairs, g, options.encoding)
        )
        bar.set_description_str("solving")
        R = effective_resistance(
            _on_device(g, options.device),
            pairs,
            eps=options.eps,
            seed=options.seed,
            progress=lambda share: bar.update(share - bar.n),
        )
    labels, values = list(map(as_text, g.labels)), backend_of(R).to_host(R).tolist()
    return ((labels[a], labels[b], value) for (a, b), value in zip(pairs, values, strict=True))


def _write(stream: IO[str], options: argparse.Namespace) -> None:
    rows = interruptibly(lambda: _rows(options))
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(["source", "target", "resistance"])
    writer.writerows(rows)
    stream.flush()


def _write_file(options: argparse.Namespace) -> None:
    target = options.output.resolve()
    if target in (options.file.resolve(), options.pairs and options.pairs.resolve()):
        raise ValueError(
            f"--output would overwrite the input {options.output}; choose another name"
        )
    if options.output.exists() and not options.output.is_file():  # such as /dev/stdout
        with open(options.output, "w", encoding="utf-8", newline="") as stream:
            return _write(stream, options)
    if not target.parent.is_dir():
        raise ValueError(f"--output is in the folder {target.parent}, which does not exist")
    with whole_file(target) as file:
        _write(file, options)


def _run(options: argparse.Namespace) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        _write(sys.stdout, options) if options.output is None else _write_file(options)
    except KeyboardInterrupt:
        leave_at_once("interrupted")
    return 0
