"""Tables as graphs: edge lists, CSV, SNAP and KONECT, and adjacency matrices."""

from __future__ import annotations

import re
from dataclasses import replace
from operator import itemgetter

import numpy as np

from torchsketch.graph.io._attributes import parse_attributes, weights_among
from torchsketch.graph.io._body import Body, body_of
from torchsketch.graph.io._columns import Columns, choose_columns
from torchsketch.graph.io._listing import Listing, Request
from torchsketch.graph.io._matrices import Matrix, adjacency_listing, is_like_adjacency, matrix_in
from torchsketch.graph.io._messages import LineError, listed
from torchsketch.graph.io._names import likely_nodes
from torchsketch.graph.io._numbers import is_number, parse_cells
from torchsketch.graph.io._spellings import numbered_integers, numbered_names
from torchsketch.graph.io._table import Row, Table, split_table
from torchsketch.graph.io._text import Text
from torchsketch.graph.structure import Decision

_MOST_TITLES = 4
_KONECT = re.compile(rb"\s*% (sym|asym|bip)\b")


def _require_fields(rows: list[Row], wanted: list[int], most: int | None) -> None:
    last, take = max(wanted), itemgetter(*wanted)
    for line, fields, _ in rows:
        if len(fields) <= last or "" in take(fields) or (most and len(fields) > most):
            expected = "two nodes and a weight" if wanted[2:] else "two nodes"
            raise LineError(
                line, f"expected {expected} as on the other lines, but found {listed(fields)}"
            )


def columns_of(body: Body, request: Request, *, is_standard: bool = False) -> Columns:
    """Return the columns, once every row has them. Fields beyond the usual width count too."""
    if body.width < 2:
        _require_fields(body.rows, [0, 1], None)
        raise ValueError("it lists no nodes or edges")
    width = max(body.width, *(len(x.fields) for x in body.rows), 0) if body.width > 2 else 2
    has_numbers = [False] * width
    for _, fields, _ in body.rows if body.names else ():
        for k, field in enumerate(fields[:width]):
            has_numbers[k] = has_numbers[k] or is_number(field)
    names = body.names and body.names + [""] * (width - len(body.names))
    try:
        columns = choose_columns(names, has_numbers, request, is_standard=is_standard)
    except ValueError as error:
        raise LineError(body.line, str(error)) from error
    _require_fields(body.rows, [k for k in columns[:3] if k is not None], 2 if width == 2 else None)
    return columns


def _with_attributes(table: Table, request: Request) -> Listing:
    plain = [
        x._replace(fields=x.fields[:-1]) if x.fields[-1][:1] == "{" and x.fields[2:] else x
        for x in table.rows
    ]
    rows = body_of(table._replace(rows=plain), replace(request, header=False)).rows
    _require_fields(rows, [0, 1], 2)
    last = {x.line: x.fields[2] if x.fields[2:] else "{}" for x in table.rows}
    records = [parse_attributes(x.line, last[x.line]) for x in rows]
    weights, columns = weights_among(records, request, lambda k: f"line {rows[k].line}")
    labels, numbers = numbered_names([x for row in rows for x in row.fields], request.doubts)
    decision = columns.decision("edges", table.delimiter, len(table.rows) - len(rows))
    return Listing(labels, numbers.reshape(-1, 2), weights, decision, lambda k: rows[k].line)


def _of_matrix(matrix: Matrix, table: Table, request: Request) -> Listing:
    A, names, _ = matrix
    decision = Decision("matrix", table.delimiter, skipped_rows=len(table.rows) - len(A))
    return adjacency_listing(A, decision, request, names)


def adjacency_table(text: Text, request: Request) -> Listing:
    table = split_table(text, request.delimiter, all_as_text=True)
    return _of_matrix(matrix_in(table, request.header), table, request)


def _adjacency_in(table: Table, request: Request) -> Matrix | None:
    """Return the table as an adjacency matrix if it is square, with a doubt unless labelled so."""
    rows = [x for x in table.rows if not x.is_marked]
    if (
        table.numbers
        or request.names_columns
        or not 0 < len(rows) <= len(rows[-1].fields) + _MOST_TITLES
    ):
        return None
    try:
        A, names, is_labelled_twice = matrix = matrix_in(table, request.header)
    except ValueError:
        return None
    if is_labelled_twice:
        return matrix
    if (
        len(A) < 3
        or A.shape != (len(A), len(A))
        or (names and likely_nodes(names))
        or not is_like_adjacency(A)
    ):
        return None
    request.doubts.append(
        "it was read as an adjacency matrix; format='matrix' or format='edges' settles it"
    )
    return matrix


def edge_list(text: Text, request: Request, *, may_be_matrix: bool) -> Listing:
    konect, earlier = _KONECT.match(text.data), len(request.doubts)
    is_bipartite = konect is not None and konect[1] == b"bip"
    table = split_table(text, request.delimiter, all_as_text=is_bipartite)
    if table.has_attributes:
        return _with_attributes(table, request)
    if may_be_matrix and not konect and (matrix := _adjacency_in(table, request)):
        return _of_matrix(matrix, table, request)
    if (listing := _listing(table, request, konect is not None, is_bipartite)) is None:
        del request.doubts[earlier:]
        listing = _listing(
            split_table(text, table.delimiter, all_as_text=True), request, konect is not None, False
        )
    assert listing is not None
    return listing


def _listing(table: Table, request: Request, is_konect: bool, is_bipartite: bool) -> Listing | None:
    """Return the listing, or None if the numbers do not serve, as when their spelling matters."""
    body, rest = body_of(table, request), table.numbers
    (source, target, weight, _, _) = columns = columns_of(body, request, is_standard=is_konect)
    names = [row.fields[k] for row in body.rows for k in (source, target)]
    if is_bipartite:
        names = [f"{'right' if k % 2 else 'left'} {x}" for k, x in enumerate(names)]
    labels, numbers = numbered_names(names, request.doubts)
    cells = [] if weight is None else [(x.line, x.fields[weight]) for x in body.rows]
    weights = None if weight is None else parse_cells(cells, table.delimiter, "the weight")
    arcs, count = numbers.reshape(-1, 2), len(body.rows)
    if rest is not None:
        is_integer = labels and isinstance(labels[0], int) and len(rest.columns) == body.width
        if not (is_integer and max(source, target, weight or 0) < body.width):
            return None
        if not (rest.are_labels[source] and rest.are_labels[target]) or any(
            "," in x for _, x in cells
        ):
            return None
        values = np.empty((count + rest.columns.shape[1], 2), np.int64)
        values[:count] = np.array(labels)[arcs]
        values[count:, 0], values[count:, 1] = rest.columns[source], rest.columns[target]
        labels, arcs = numbered_integers(values)
        weights = None if weights is None else np.concatenate([weights, rest.columns[weight]])

    def line_of(arc: int) -> int:
        return rest.line_of(arc - count) if rest and arc >= count else body.rows[arc].line

    decision = columns.decision("edges", table.delimiter, len(table.rows) - count)
    return Listing(labels, arcs, weights, decision, line_of)
