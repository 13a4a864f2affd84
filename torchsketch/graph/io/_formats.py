"""The graph file formats. Each parser turns lines into a Listing."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torchsketch._core import warn_caller
from torchsketch.graph.io._text import (
    LineError,
    is_number,
    numbered,
    parse_count,
    parse_weight,
    split_table,
)
from torchsketch.graph.structure import GraphWarning

_COLUMN_NAMES = (
    {"source", "from", "src", "node1", "nodea", "id1", "fromnodeid", "fromnode", "origin"},
    {"target", "to", "dst", "node2", "nodeb", "id2", "tonodeid", "tonode", "destination"},
    {"weight", "weights", "conductance", "resistance", "value"},
)


class Listing(NamedTuple):
    labels: Sequence[Any]
    #: The line, the two node numbers and the weight of each arc.
    arcs: list[tuple[int, int, int, float]]


def _sizes(line: int, nodes: str, entries: str, lines: list[str]) -> tuple[int, int]:
    """Isolated nodes take no room in a file, so a header may claim some, but not absurdly many."""
    most = min(2**31 - 1, 10**7 + sum(map(len, lines)))
    return parse_count(line, nodes, "the number of nodes", 0, most), parse_count(
        line, entries, "the number of edges", 0, most
    )


def _counted(
    rows: Iterable[tuple[int, list[str]]], header: int, size: int, count: int, weighted: bool
) -> Listing:
    """Rows of two node numbers from 1 and perhaps a weight, as many as the header says."""
    arcs = []
    for line, fields in rows:
        if len(fields) < 2 + weighted or len(fields) > 3:
            raise LineError(
                line, f"expected two nodes{' and a weight' * weighted}, but found {fields}"
            )
        a, b = (
            parse_count(line, fields[0], "a node", 1, size),
            parse_count(line, fields[1], "a node", 1, size),
        )
        arcs.append((line, a - 1, b - 1, parse_weight(line, fields[2]) if fields[2:] else 1.0))
    if len(arcs) != count:
        raise LineError(header, f"the header promises {count} edges, but the file has {len(arcs)}")
    return Listing(range(1, size + 1), arcs)


def matrix_market(lines: list[str]) -> Listing:
    number, banner = next(numbered(lines, ()))
    kind = banner.lower().split()[2:]
    if (
        len(kind) != 3
        or kind[0] != "coordinate"
        or kind[1] == "complex"
        or kind[2].startswith("skew")
    ):
        raise LineError(
            number, "only real, integer or pattern matrices in coordinate form are graphs"
        )
    rows = ((line, text.split()) for line, text in numbered(lines, ("%",)))
    line, header = next(rows, (number, []))
    if len(header) != 3 or header[0] != header[1]:
        raise LineError(
            line, f"expected the size of a square matrix and its entries, but found {header}"
        )
    labels, arcs = _counted(
        rows, line, *_sizes(line, header[0], header[2], lines), kind[1] != "pattern"
    )
    arcs = [arc for arc in arcs if arc[1] != arc[2]]
    if any(arc[3] < 0 for arc in arcs) and all(arc[3] <= 0 for arc in arcs):
        message = (
            "no off-diagonal entry is positive, so minus each is its conductance, as in a Laplacian"
        )
        warn_caller(message, GraphWarning)
        arcs = [(line, a, b, -weight) for line, a, b, weight in arcs]
    return Listing(labels, arcs)


def dimacs(lines: list[str]) -> Listing:
    """Also PACE, whose edge lines have no letter."""
    rows = ((line, text.split()) for line, text in numbered(lines, ("c", "n ", "%", "#")))
    line, header = next(rows, (1, []))
    if len(header) != 4 or header[0] != "p":
        raise LineError(line, f"expected 'p KIND NODES EDGES', but found {header}")
    edges = ((line, fields[fields[0] in ("a", "e") :]) for line, fields in rows)
    return _counted(edges, line, *_sizes(line, header[2], header[3], lines), False)


def metis(lines: list[str]) -> Listing:
    first, text = next(numbered(lines, ("%",)), (1, ""))
    header = text.split()
    if not 2 <= len(header) <= 4 or not re.fullmatch("[01]{0,3}", "".join(header[2:3])):
        raise LineError(first, f"expected 'NODES EDGES [FORMAT [WEIGHTS]]', but found {header}")
    size, count = _sizes(first, header[0], header[1], lines)
    sized, node_weights, weighted = (x == "1" for x in "".join(header[2:3]).zfill(3))
    skipped = sized + node_weights * (
        parse_count(first, header[3], "WEIGHTS", 1, 999) if header[3:] else 1
    )
    rows = [
        (line, x.split())
        for line, x in enumerate(lines[first:], first + 1)
        if not x.lstrip().startswith("%")
    ]
    # A blank line is an isolated node, unless the other lines already account for every node.
    filled = [row for row in rows if row[1]]
    rows = filled if len(filled) == size else rows
    if len(rows) < size or any(fields for _, fields in rows[size:]):
        raise LineError(
            first, f"the header promises {size} nodes, but {len(filled)} lines list neighbours"
        )
    arcs = []
    for node, (line, fields) in enumerate(rows[:size]):
        if weighted and (len(fields) - skipped) % 2:
            raise LineError(line, "a neighbour lacks its weight")
        for i in range(skipped, len(fields), 1 + weighted):
            other = parse_count(line, fields[i], "a neighbour", 1, size) - 1
            arcs.append((line, node, other, parse_weight(line, fields[i + 1]) if weighted else 1.0))
    listed = {arc[1:3] for arc in arcs}
    if one_way := [arc for arc in arcs if arc[2:0:-1] not in listed]:
        line, a, b, _ = one_way[0]
        raise LineError(
            line, f"node {a + 1} lists {b + 1}, but not the reverse; is a blank line astray?"
        )
    if len(arcs) != 2 * count:
        raise LineError(
            first, f"the header promises {count} edges, but the file has {len(arcs) / 2:g}"
        )
    return Listing(range(1, size + 1), arcs)


def _named_columns(fields: list[str]) -> list[int] | None:
    """The source, target and weight columns, if this row names them."""
    names = [re.sub(r"[\s_-]", "", field.lower()) for field in fields]
    source, target, weight = (
        [i for i, name in enumerate(names) if name in known][:1] for known in _COLUMN_NAMES
    )
    return source + target + weight if source and target else None


def _is_heading(fields: list[str], numeric: list[bool]) -> bool:
    """Whether a row is a lone title, or has text in every column where the table has numbers."""
    cells = [x for x, expected in zip(fields, numeric, strict=False) if expected]
    return not any(map(is_number, cells or fields)) and (len(fields) == 1 or bool(cells))


def table_of_pairs(lines: list[str], header: bool | None) -> list[tuple[int, list[str]]]:
    """Rows of two labels and perhaps a weight, below any title and header."""
    rows = [row for row in numbered(lines, ("#", "%", "//")) if not re.fullmatch("sep=.", row[1])]
    table = split_table(rows)
    if not table:
        return table
    body = [fields for _, fields in table[len(table) // 2 :][-50:]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    numeric = [all(is_number(x[i]) for x in body if x[i:]) for i in range(min(width, 3))]
    columns, start = list(range(min(width, 3))), 0
    for index, (_, fields) in enumerate(table[:5] if header is not False else []):
        if named := _named_columns(fields):
            third_is_weight = named == [0, 1] and numeric[2:] == [True] and width == 3
            columns, start = columns if third_is_weight else named, index + 1
            break
        if index == start and _is_heading(fields, numeric):
            if {x.lower() for x in fields[:2]} & _COLUMN_NAMES[2] and fields[1:]:
                raise LineError(
                    table[index][0], f"the first two columns must be nodes, not {fields[:2]}"
                )
            start += 1
    start = max(start, int(bool(header)))
    for line, fields in table[start:]:
        complete = len(fields) > max(*columns, 1) and all(fields[i] for i in columns)
        if not complete or (width == 2 and fields[2:]):
            expected = "two nodes and a weight" if columns[2:] else "two nodes"
            raise LineError(line, f"expected {expected} as on the other lines, but found {fields}")
    return [(line, [fields[i] for i in columns]) for line, fields in table[start:]]


def _require_one_decimal_mark(weights: list[tuple[int, str]], lines: list[str]) -> None:
    with_commas = [(line, x) for line, x in weights if "," in x]
    if not with_commas:
        return
    line, example = with_commas[0]
    if any("." in x for _, x in weights):
        raise LineError(line, "weights have both commas and points; use one decimal mark")
    grouped = all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", x) for _, x in with_commas)
    if grouped and ";" not in lines[line - 1]:
        raise LineError(line, f"the comma in {example!r} may mark thousands; use a point or none")


def edge_list(lines: list[str], header: bool | None = None) -> Listing:
    """Also CSV, SNAP and KONECT. Whole-number labels are sorted; others keep their first order."""
    table = table_of_pairs(lines, header)
    if next(numbered(lines, ()), (0, ""))[1].startswith("% bip"):
        table = [(line, [f"left {a}", f"right {b}", *rest]) for line, (a, b, *rest) in table]
    names = list(dict.fromkeys(name for _, fields in table for name in fields[:2]))
    whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in names)
    number = {name: index for index, name in enumerate(sorted(names, key=int) if whole else names)}
    _require_one_decimal_mark([(line, x[2]) for line, x in table if x[2:]], lines)
    arcs = [
        (line, number[x[0]], number[x[1]], parse_weight(line, x[2], True) if x[2:] else 1.0)
        for line, x in table
    ]
    return Listing(list(map(int, number)) if whole else list(number), arcs)
