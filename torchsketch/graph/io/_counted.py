"""Formats whose header counts the nodes and edges: DIMACS, PACE and METIS."""

from __future__ import annotations

import re

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph.io._listing import Listing
from torchsketch.graph.io._messages import LineError, listed
from torchsketch.graph.io._numbers import NumberRows, number_rows, parse_count, parse_number
from torchsketch.graph.io._text import Text
from torchsketch.graph.structure import Decision

_DIMACS_COMMENTS = ("c", "n ", "%", "#")


def most_nodes(size: int) -> int:
    """Return how many nodes a file of this size may claim, as isolated ones take no room."""
    return min(2**31 - 1, 10**7 + size)


def _sizes(line: int, nodes: str, edges: str, text: Text) -> tuple[int, int]:
    most = most_nodes(len(text.data))
    return parse_count(line, nodes, "the number of nodes", 0, most), parse_count(
        line, edges, "the number of edges", 0, most
    )


def positions(
    rows: NumberRows, shape: tuple[int, int], header: int, count: int, what: str
) -> HostArray:
    """Return the first two columns, counted from 0, once they fit the header's shape and count."""
    pairs = np.empty((rows.columns.shape[1], 2), np.int64)
    for axis, (column, size) in enumerate(zip(rows.columns, shape, strict=False)):
        if len(
            wrong := np.flatnonzero((column < 1) | (column > size) | (column != np.floor(column)))
        ):
            cause = (
                f"a node is '{column[wrong[0]]:.15g}', but must be a whole number from 1 to {size}"
            )
            raise LineError(rows.line_of(int(wrong[0])), cause)
        pairs[:, axis] = column - 1
    if len(pairs) != count:
        raise LineError(
            header, f"the header promises {count} {what}, but the file has {len(pairs)}"
        )
    return pairs


def is_dimacs(text: Text) -> bool:
    first = next((x for _, x in text.filled(("%", "#")) if x.split(maxsplit=1)[0] != "c"), "")
    return re.fullmatch(r"\s*p\s+[A-Za-z]\w*\s+\d+\s+\d+\s*", first) is not None


def dimacs(text: Text) -> Listing:
    """Return the listing of a DIMACS file, or of a PACE one, whose edge lines have no letter."""
    line, first = next(text.filled(_DIMACS_COMMENTS), (1, ""))
    if len(header := first.split()) != 4 or header[0] != "p":
        raise LineError(line, f"expected 'p KIND NODES EDGES', but found {listed(header)}")
    size, count = _sizes(line, header[2], header[3], text)
    rows = number_rows(text, line, range(2, 4), "two nodes", _DIMACS_COMMENTS, "ae")
    arcs, weights = (
        positions(rows, (size, size), line, count, "edges"),
        next(iter(rows.columns[2:]), None),
    )
    decision = Decision("dimacs", weight=None if weights is None else "the arcs")
    return Listing(range(1, size + 1), arcs, weights, decision, rows.line_of)


def metis(text: Text) -> Listing:
    first, line_text = next(text.filled(("%",)), (1, ""))
    header = line_text.split()
    if not 2 <= len(header) <= 4 or not re.fullmatch("[01]{0,3}", "".join(header[2:3])):
        raise LineError(
            first, f"expected 'NODES EDGES [FORMAT [WEIGHTS]]', but found {listed(header)}"
        )
    size, count = _sizes(first, header[0], header[1], text)
    sized, node_weights, weighted = (x == "1" for x in "".join(header[2:3]).zfill(3))
    skipped = sized + node_weights * (
        parse_count(first, header[3], "WEIGHTS", 1, 999) if header[3:] else 1
    )
    # A blank line is an isolated node, unless the other lines already account for every node.
    node, rows = -1, []
    for line, row in text.lines(first):
        node += not row.lstrip().startswith("%")
        if (fields := row.split()) and not fields[0].startswith("%"):
            rows.append((line, node, fields))
    if len(rows) == size:
        rows = [(line, k, fields) for k, (line, _, fields) in enumerate(rows)]
    # The last node's blank line may lack its end.
    if node + 2 < size or (rows and rows[-1][1] >= size):
        raise LineError(
            first, f"the header promises {size} nodes, but {len(rows)} lines list neighbours"
        )
    lines, arcs, weights = [], [], []
    for line, node, fields in rows:
        if weighted and (len(fields) - skipped) % 2:
            raise LineError(line, "a neighbour lacks its weight")
        for k in range(skipped, len(fields), 1 + weighted):
            lines.append(line)
            arcs.append((node, parse_count(line, fields[k], "a neighbour", 1, size) - 1))
            weights += [parse_number(line, fields[k + 1])] if weighted else []
    given = set(arcs)
    if one_way := next(((k, a, b) for k, (a, b) in enumerate(arcs) if (b, a) not in given), None):
        k, a, b = one_way
        raise LineError(
            lines[k], f"node {a + 1} lists {b + 1}, but not the reverse; is a blank line astray?"
        )
    if len(arcs) != 2 * count:
        raise LineError(
            first, f"the header promises {count} edges, but the file has {len(arcs) / 2:g}"
        )
    decision, ends = (
        Decision("metis", weight="the lists" if weighted else None),
        np.array(arcs, np.int64).reshape(-1, 2),
    )
    return Listing(
        range(1, size + 1),
        ends,
        np.array(weights) if weighted else None,
        decision,
        lines.__getitem__,
    )
