"""Reads a graph from a file."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Literal, TypeAlias, get_args

import numpy as np

from torchsketch._core import require_choice
from torchsketch.graph.io import _formats
from torchsketch.graph.io._text import LineError, numbered, read_lines
from torchsketch.graph.structure import Graph

_PARSERS = {"mtx": _formats.matrix_market, "metis": _formats.metis, "dimacs": _formats.dimacs}
Format: TypeAlias = Literal["auto", "edges", "mtx", "metis", "dimacs"]
FORMATS = get_args(Format)


def _detect(path: Path, lines: list[str]) -> str:
    if next(numbered(lines, ()), (0, ""))[1].lstrip().lower().startswith("%%matrixmarket"):
        return "mtx"
    first = next((x for _, x in numbered(lines, ("%", "#")) if x.split()[0] != "c"), "")
    if re.fullmatch(r"\s*p\s+[A-Za-z]\w*\s+\d+\s+\d+\s*", first):
        return "dimacs"
    return "metis" if {".graph", ".metis"} & {x.lower() for x in path.suffixes} else "edges"


def read_graph(
    path: str | os.PathLike[str],
    *,
    format: Format = "auto",
    resistances: bool = False,
    header: bool | None = None,
    encoding: str | None = None,
) -> Graph:
    """The graph in a file, which may be compressed, with the file's own node names as `labels`.

    Self-loops are dropped, and each pair of nodes becomes one edge, in the order of first mention.
    Repeats in one direction add. The two directions of a pair are one edge, with their mean weight;
    a `GraphWarning` says so if they differ. A malformed file raises ValueError with its line.

    Args:
        format: "edges" (lists, CSV, SNAP, KONECT), "mtx", "metis" or "dimacs" (also PACE). METIS
            is known by the suffix .graph or .metis, the others by their content.
        resistances: The file's weights are resistances, not conductances.
        header: Whether an edge list starts with a header. Needed only if labels and header are
            both text, and the header is not a usual one such as "source,target".
        encoding: Needed only if it is not UTF-8 or UTF-16.
    """
    require_choice("format", format, FORMATS)
    file = Path(path)
    try:
        lines = read_lines(file, encoding)
        kind = _detect(file, lines) if format == "auto" else format
        labels, arcs = (
            _formats.edge_list(lines, header) if kind == "edges" else _PARSERS[kind](lines)
        )
        if not labels:
            raise ValueError("it lists no nodes or edges")
        if negative := next((x for x in arcs if x[3] < 0), None):
            line, a, b, weight = negative
            raise LineError(
                line, f"the weight {weight:g} of edge ({labels[a]}, {labels[b]}) is negative"
            )
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error
    table = np.array(arcs, float).reshape(-1, 4)
    edges, weights = table[:, 1:3].astype(np.int64), table[:, 3]
    graph = Graph.from_edges(
        edges, weights, num_nodes=len(labels), resistances=resistances, labels=labels
    )
    return graph._as_arcs(file.name)._merged()
