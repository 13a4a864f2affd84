"""A matrix in a table of text, and the graph of any matrix."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph.io._listing import Listing, Request
from torchsketch.graph.io._messages import LineError, shown
from torchsketch.graph.io._names import names_an_index, plain
from torchsketch.graph.io._numbers import are_row_numbers, is_missing, is_number, parse_cells
from torchsketch.graph.io._spellings import numbered_names
from torchsketch.graph.io._table import Row, Table
from torchsketch.graph.structure import Decision


def _is_title(row: Row) -> bool:
    return not any(is_number(x) or (x and is_missing(x)) for x in row.fields)


class Matrix(NamedTuple):
    entries: HostArray
    #: Those of its columns.
    names: list[str] | None = None
    #: Whether its rows have the same labels.
    is_labelled_twice: bool = False


def _rows_above(rows: list[Row], header: bool | None) -> int:
    """Return how many are titles and the header."""
    start = next((k for k, x in enumerate(rows) if not _is_title(x)), len(rows))
    has_header = start > 0 and len(rows[start - 1].fields) > 1
    if header is False or has_header or len(rows) < start + 2:
        return 0 if header is False else start
    line, first, _ = rows[start]
    labels_rows = first[1:] == [x.fields[0] for x in rows[start + 1 :]] and not is_number(first[0])
    if header or labels_rows or (names_an_index(first[0]) and len(first) > 1):
        return start + 1
    # pandas numbers the columns that have no names, and writes 1.0 for a float.
    if (
        first[1:]
        and first == [str(k) for k in range(len(first))]
        and all("." in x for x in rows[start + 1].fields)
    ):
        raise LineError(
            line, "it may be a header that numbers the columns; remove it, or write 0.0"
        )
    return start


def matrix_in(table: Table, header: bool | None = None) -> Matrix:
    """Return the table's matrix, without titles or a column that only labels the rows.

    A marked row is a comment, unless it starts with a label or an error such as #DIV/0!.
    """
    labels = set(next((x.fields[1:] for x in table.rows if not x.is_marked), ()))
    rows = [
        x for x in table.rows if not x.is_marked or is_missing(x.fields[0]) or x.fields[0] in labels
    ]
    start = _rows_above(rows, header)
    names, rows = rows[start - 1].fields if start else [], rows[start:]
    if not rows:
        return Matrix(np.zeros((0, 0)))
    width, firsts = len(rows[0].fields), [x.fields[0] for x in rows]
    if len(names) == width - 1 and (names == firsts or (are_row_numbers(firsts) and width > 2)):
        names = ["", *names]  # R leaves out that name.
    is_twice = names[1:] == firsts
    is_numbered = bool(names) and plain(names[0]) in ("id", "index") and are_row_numbers(firsts)
    skipped = len(names) == width > 1 and (is_twice or is_numbered or names_an_index(names[0]))
    for line, fields, _ in rows:
        if wrong := [x for x in fields[skipped:] if not is_number(x)]:
            raise LineError(line, f"{shown(wrong[0])} is not a finite number; keep only the matrix")
        if len(fields) != width:
            raise LineError(
                line, f"it has {len(fields)} entries, but line {rows[0].line} has {width}"
            )
    cells = [(line, x) for line, fields, _ in rows for x in fields[skipped:]]
    entries = parse_cells(cells, table.delimiter, "the entry").reshape(len(rows), -1)
    return Matrix(entries, names[skipped:] if len(names) == width else None, is_twice and skipped)


def is_like_adjacency(A: HostArray) -> bool:
    """Return whether a square is an adjacency matrix, and no list of a few edges."""
    is_symmetric, is_hollow = np.array_equal(A, A.T), not np.diagonal(A).any()
    is_laplacian = is_symmetric and (A - np.diag(np.diagonal(A)) <= 0).all()
    return bool(
        is_laplacian or (is_symmetric and is_hollow) or (len(A) > 3 and (is_symmetric or is_hollow))
    )


def as_conductances(listing: Listing, request: Request) -> Listing:
    """Return a matrix's entries as conductances. With none positive, it is a Laplacian."""
    if listing.weights is None or request.weight is None:
        return listing._replace(weights=None)
    is_proper = listing.arcs[:, 0] != listing.arcs[:, 1]
    weights, decision = (
        np.where(is_proper, listing.weights, 0),
        listing.decision._replace(weight="entries"),
    )
    if weights.min(initial=0) < 0 and weights.max(initial=0) <= 0:
        request.doubts.append(
            "no off-diagonal entry is positive, so minus each is its conductance, as in a Laplacian"
        )
        weights, decision = 0 - weights, decision._replace(weight="minus the entries")
    return listing._replace(weights=weights, decision=decision)


def adjacency_listing(
    A: Any, decision: Decision, request: Request, names: list[str] | None = None
) -> Listing:
    """Return the listing of a matrix in which zero is no edge. Labels are names, or from 0."""
    if A.ndim != 2 or A.shape[0] != A.shape[1] or A.dtype.kind not in "biuf":
        raise ValueError(
            f"an adjacency matrix is real and square, but it holds {A.dtype} of shape {A.shape}"
        )
    if isinstance(A, np.ndarray):
        arcs, weights = np.argwhere(A), A[A != 0].astype(float)
    else:
        entries = A.tocoo()
        is_edge = entries.data != 0
        arcs, weights = (
            np.stack([entries.row, entries.col], axis=1)[is_edge].astype(np.int64),
            entries.data[is_edge].astype(float),
        )
    labels: Any = range(A.shape[0])
    if names:
        labels, numbers = numbered_names(names, request.doubts)
        if len(labels) < len(names):
            raise ValueError("two of its columns have the same label")
        arcs = numbers[arcs]
    return as_conductances(Listing(labels, arcs, weights, decision), request)
