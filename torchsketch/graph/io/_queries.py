"""Files that list some nodes of a graph, or pairs of them, by their labels."""

from __future__ import annotations

from pathlib import Path

from torchsketch._core import warn_caller
from torchsketch.graph.io._body import body_of
from torchsketch.graph.io._detect import opened
from torchsketch.graph.io._edge_list import columns_of
from torchsketch.graph.io._listing import Request
from torchsketch.graph.io._messages import LineError, about, naming, shown
from torchsketch.graph.io._spellings import canonical, whole_value
from torchsketch.graph.io._table import MARKS, split_table
from torchsketch.graph.io._text import Text, decode
from torchsketch.graph.io._unpack import Limits
from torchsketch.graph.structure import Graph, GraphWarning


class _Nodes:
    """Finds a node by any spelling of its label."""

    def __init__(self, g: Graph) -> None:
        self._number = {canonical(str(label)): k for k, label in enumerate(g.labels)}

    def _find(self, name: str) -> int | None:
        node = self._number.get(canonical(name))
        if node is None and (value := whole_value(name)) is not None:
            return self._number.get(str(value))
        return node

    def __contains__(self, name: object) -> bool:
        return self._find(str(name)) is not None

    def number(self, line: int, name: str) -> int:
        if (node := self._find(name)) is None:
            raise LineError(line, f"the graph has no node {shown(name)}")
        return node


def read_pairs(path: Path, g: Graph, encoding: str | None) -> list[list[int]]:
    """Return the pairs in a table that is read as an edge list. Other columns are ignored."""
    nodes = _Nodes(g)
    request = Request(weight=None, known=nodes)
    with naming(path):
        body = body_of(
            split_table(decode(opened(path, Limits()), encoding), all_as_text=True), request
        )
        ends = columns_of(body, request)[:2] if body.rows else ()
        pairs = [[nodes.number(line, fields[k]) for k in ends] for line, fields, _ in body.rows]
    for doubt in request.doubts:
        warn_caller(about(path, doubt.rpartition(";")[0]), GraphWarning)
    return pairs


def read_nodes(path: Path, g: Graph, encoding: str | None) -> list[int]:
    """Return a file's distinct nodes in order. A line has one label, or several delimited."""
    nodes, terminals = _Nodes(g), list[int]()
    with naming(path):
        lines = [(k, x.strip()) for k, x in decode(opened(path, Limits()), encoding).filled()]
        lines = [(k, x) for k, x in lines if x in nodes or not x.startswith(MARKS)]
        for line, text in lines:
            names = [text]
            if text not in nodes:
                rows = split_table(Text(text.encode() + b"\n"), all_as_text=True).rows
                names = [x for row in rows for x in row.fields if x]
            if line == lines[0][0] and lines[1:] and not any(x in nodes for x in names):
                warn_caller(
                    about(
                        path,
                        f"line {line} ({shown(text)}) names no node, and was taken for a header",
                    ),
                    GraphWarning,
                )
            else:
                terminals += [nodes.number(line, x) for x in names]
        if len(set(terminals)) < 2:
            raise ValueError("it must list at least two nodes")
    return list(dict.fromkeys(terminals))
