"""`torchsketch resistance`: effective resistances of a graph file, as CSV."""

from __future__ import annotations

import argparse
import csv
import inspect
import io
import re
import sys
import warnings
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import IO, Any

from torchsketch._core import backend_of, require_memory, whole_file
from torchsketch.bench import Unavailable, platform_named
from torchsketch.cli._interruptible import interruptibly, leave_at_once
from torchsketch.cli._output import as_text
from torchsketch.graph import effective_resistance
from torchsketch.graph.io import FORMATS, read_graph, read_nodes, read_pairs
from torchsketch.graph.structure import Graph, GraphWarning

#: The arguments of read_graph, each of which has a flag.
_READING = [x for x in inspect.signature(read_graph).parameters if x != "path"]


def add_command(commands: Any) -> None:
    parser = commands.add_parser("resistance", help="effective resistances of a graph file, as CSV")
    add = parser.add_argument
    add("file", type=Path, help="an edge list, a matrix, a raster, or another graph format")
    query = parser.add_mutually_exclusive_group().add_argument
    query("--pairs", type=Path, metavar="FILE", help="two node labels a line (default: every edge)")
    query("--nodes", type=Path, metavar="FILE", help="one node label a line, for all their pairs")
    add("--eps", type=float, help="allow this relative error (default: exact)")
    add("--seed", type=int, default=0, help="seeds the sketch (default: 0)")
    add("--device", default="cpu", help="cpu, cuda or cuda:N; where a sketch is solved")
    add("-o", "--output", type=Path, metavar="FILE", help="default: standard output")
    add, either = (
        parser.add_argument_group("reading the file").add_argument,
        argparse.BooleanOptionalAction,
    )
    add("--format", choices=FORMATS)
    add("--source", metavar="COLUMN", help="its name, or its position from 0")
    add("--target", metavar="COLUMN")
    add("--weight", metavar="COLUMN", help="likewise; `none` makes all weights 1")
    add(
        "--resistances", action=either, help="whether the weights are resistances, not conductances"
    )
    add("--header", action=either, help="whether the table has a header row")
    add("--comments", action=either, help="whether lines that start with #, %% or // are comments")
    add(
        "--delimiter",
        type=lambda x: x.replace("\\t", "\t"),
        help="between fields, such as ; or \\t",
    )
    add("--encoding", help="if the files are not UTF-8, UTF-16 or UTF-32")
    add("--neighbors", type=int, choices=(4, 8), help="of each cell of a raster (default: 4)")
    add("--max-bytes", type=int, metavar="N", help="the most that the file may unpack to")
    add("--max-line-bytes", type=int, metavar="N", help="the longest line")
    add("--max-nesting", type=int, metavar="N", help="the most layers of compression and archives")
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


def _as_flags(message: str) -> str:
    """With the command's flags in the place of the arguments of read_graph."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[1].replace("_", "-"), (match[2] or "").strip("'")
        return (
            f"--no-{name}"
            if value == "False"
            else f"--{name} {value.lower().replace('true', '')}".strip()
        )

    return re.sub(rf"(?<= )({'|'.join(_READING)}|eps)=(True|False|None|\d|'\w+')?", flag, message)


def _read(options: argparse.Namespace) -> Graph:
    given = {name: x for name in _READING if (x := getattr(options, name)) is not None}
    if given.get("weight", "").lower() == "none":
        given["weight"] = None
    try:
        return read_graph(options.file, **given)
    except ValueError as error:
        raise ValueError(_as_flags(str(error))) from error


def _pairs(options: argparse.Namespace, g: Graph) -> list[list[int]]:
    if options.pairs:
        return read_pairs(options.pairs, g, options.encoding)
    if options.nodes:
        nodes = read_nodes(options.nodes, g, options.encoding)
        require_memory(200 * len(nodes) ** 2, f"every pair of {len(nodes):,} nodes", "list fewer")
        return list(map(list, combinations(nodes, 2)))
    return g.edges.tolist()


def _rows(options: argparse.Namespace) -> Iterator[tuple[Any, Any, float]]:
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    bar = tqdm(total=1, desc="reading", bar_format=layout, leave=False, disable=None)
    with bar, warnings.catch_warnings():
        warnings.simplefilter("always", GraphWarning)
        warnings.showwarning = lambda x, *_, **__: bar.write(
            f"note: {_as_flags(str(x))}", file=sys.stderr
        )
        g = _read(options)
        bar.write(str(g.reading), file=sys.stderr)
        pairs = _pairs(options, g)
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
    if target in [x.resolve() for x in (options.file, options.pairs, options.nodes) if x]:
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
