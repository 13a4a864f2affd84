"""The third step, for rows: which are comments, titles or the header, and which are edges.

A row that has the form of an edge is left out only with a doubt on record.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from torchsketch.graph.io import _names
from torchsketch.graph.io._listing import Request
from torchsketch.graph.io._messages import listed
from torchsketch.graph.io._numbers import are_row_numbers, is_missing, is_number
from torchsketch.graph.io._table import COMMENT, Row, Table, last_rows, usual_width

# Titles and the header are among this many first rows.
_TOP_ROWS = 8
# From this many rows on, it is odd if only the first shares no label with another.
_ENOUGH_ROWS = 8


class Body(NamedTuple):
    #: Those of the header, as many as there are columns; or None.
    names: list[str] | None
    rows: list[Row]
    width: int
    #: That of the header, or else of the first edge.
    line: int = 1


class _Form:
    """What the table's edges look like, by its last rows."""

    def __init__(self, rows: list[Row]) -> None:
        self.width, last = usual_width(rows), last_rows(rows)
        cells = [[x.fields[k] for x in last if k < len(x.fields)] for k in range(self.width)]
        #: The columns of numbers, of which some may be missing.
        self.numeric = [
            k
            for k, own in enumerate(cells)
            if any(map(is_number, own)) and all(is_number(x) or is_missing(x) for x in own)
        ]

    def fits(self, fields: list[str], first: int = 0) -> bool:
        """Return whether a row fits the table, by its columns from `first` on."""
        numbers = (fields[k] for k in self.numeric if k >= first)
        return len(fields) == self.width and all(is_number(x) or is_missing(x) for x in numbers)

    def is_heading(self, fields: list[str]) -> bool:
        """Return whether a row is a lone title, or has text wherever the table has numbers."""
        cells = [fields[k] for k in self.numeric if k < len(fields) and fields[k]]
        is_text = not any(is_number(x) or is_missing(x) for x in cells or fields[:1])
        has_index = not fields[0] and len(fields) > 2
        return (is_text and (len(fields) == 1 or bool(cells))) or (has_index and not cells)


def _unmarked(fields: list[str]) -> list[str]:
    first = fields[0].lstrip("#%/").strip()
    return [first, *fields[1:]] if first else fields[1:]


def _without_comments(table: Table, request: Request) -> list[Row]:
    """Return the rows without comments. A marked row stays if it has the form of an edge."""
    plain = [x for x in table.rows if not x.is_marked]
    if request.comments or len(plain) == len(table.rows):
        return plain
    glued = [x for x in table.rows if not (x.is_marked and COMMENT.match(x.fields[0]))]
    if request.comments is False or not glued:
        return table.rows if request.comments is False else plain
    form = _Form(plain if len(plain) > 1 else glued)
    seen = {x for row in plain for x in row.fields}
    seen |= {x for row in glued if form.fits(row.fields, 1) for x in row.fields[1:]}
    start, kept, doubtful = plain[0].line if plain else 0, [], []
    last_above = next((x for x in reversed(table.rows) if x.line < start), None)
    # Programs that write a header and delimiters write no comments below it.
    is_export = (
        table.delimiter != " "
        and bool(plain)
        and 0 not in form.numeric
        and (
            bool(request.header or _names.likely_nodes(plain[0].fields))
            or form.is_heading(plain[0].fields)
        )
    )
    for row in table.rows:
        if not row.is_marked:
            kept.append(row)
            continue
        first, bare = row.fields[0], _unmarked(row.fields)
        is_glued = not COMMENT.match(first)
        # Between delimiters, a label may even be "# 1" or "%".
        is_among_fields = table.delimiter != " " and row.line > start
        may_be_edge = (is_glued or is_among_fields) and form.width > 1 and form.fits(row.fields, 1)
        is_label = (
            first in seen
            or first in request.known
            or (may_be_edge and row.fields[1][:1] == first[0])
        )
        is_exported = is_export and is_glued and row.line > start and not (bare and bare[0] in seen)
        if may_be_edge and (is_label or is_exported):
            kept.append(row)
            continue
        has_text_label = may_be_edge and (0 not in form.numeric or row.line > start)
        is_header = row is last_above and _names.likely_nodes(bare)
        is_struck_out = (is_glued or row.line > start) and form.fits(bare)
        if (has_text_label and not is_header) or (
            is_struck_out and (form.numeric or seen.issuperset(bare[:2]))
        ):
            doubtful.append(row)
    if doubtful:
        request.doubts.append(
            f"line {doubtful[0].line} ({listed(doubtful[0].fields)})"
            f"{f' and {len(doubtful) - 1:,} more' * (len(doubtful) > 1)} could be edges, but "
            "went as comments; comments=True or comments=False settles it"
        )
    return kept


def _rows_above_the_edges(rows: list[Row], delimiter: str, request: Request) -> int:
    """Return how many are titles and the header."""
    form, top = _Form(rows), rows[:_TOP_ROWS]
    wanted = {x for row in top for x in row.fields}
    counts = Counter(x for row in rows for x in row.fields if x in wanted)

    def recurring(row: Row) -> list[bool]:
        """Return whether each of a row's first two fields is a label elsewhere."""
        return [
            counts[x] > row.fields.count(x) or x in request.known
            for x in row.fields[:2]
            if x and not is_number(x)
        ]

    def doubt(row: Row, taken_for: str) -> None:
        if request.header is None:
            request.doubts.append(
                f"line {row.line} ({listed(row.fields)}) was taken for {taken_for}; "
                "header=True or header=False settles it"
            )

    start = 0
    while start < min(len(top), len(rows) - 1) and not _names.usual_nodes(top[start].fields):
        fields = top[start].fields
        is_of_pandas = fields == ["", *map(str, range(len(fields) - 1))]
        if not (is_of_pandas or form.is_heading(fields)):
            break
        if fields[0] and 1 < len(fields) <= form.width and any(recurring(top[start])):
            if not any(2 <= k < len(fields) for k in form.numeric):
                break
            if not _names.likely_nodes(fields):
                doubt(top[start], "the header")
        start += 1
    named = next((k for k in range(start, len(top)) if _names.usual_nodes(top[k].fields)), None)
    if named is not None:
        row, is_like_edge = top[named], form.fits(top[named].fields)
        above = [x for x in top[start:named] if form.fits(x.fields) or any(recurring(x))]
        if (is_like_edge and form.numeric) or any(any(recurring(x)) for x in above):
            return max(start, bool(request.header))
        if above and is_like_edge and delimiter != " " and not request.header:
            doubt(row, "an edge")
            return start
        if above:
            doubt(above[0], f"a title, and line {row.line} for the header")
        elif is_like_edge and all(recurring(row)):
            is_edge = row.fields[:2] == ["from", "to"] and not request.header
            doubt(row, "an edge" if is_edge else "the header")
            return named + (not is_edge)
        return named + 1
    if sum(len(x.fields) == form.width for x in top[:start]) > 1 and 0 not in form.numeric:
        doubt(top[start - 1], "the header, and the rows above for titles")
    row = rows[start]
    if (start and len(top[start - 1].fields) > 1) or form.numeric:
        return max(start, bool(request.header))
    names = [x for x in (request.source, request.target) if isinstance(x, str)]
    if request.header or (names and set(names) <= set(row.fields)):
        return start + 1
    is_alone = recurring(row) == [False, False] and len(rows) > start + 1
    if _names.likely_nodes(row.fields) and not all(recurring(row)):
        doubt(row, "the header" if is_alone else "an edge")
        return start + is_alone
    if is_alone and len(rows) >= _ENOUGH_ROWS and _only_the_first_is_alone(rows[start:]):
        doubt(row, "an edge, though no other edge touches it")
    return start


def _only_the_first_is_alone(rows: list[Row]) -> bool:
    counts = Counter(x for row in rows for x in row.fields[:2])
    return all(any(counts[x] > 1 for x in row.fields[:2]) for row in rows[1:])


def _names_in_a_comment(table: Table, first: Row, width: int, request: Request) -> list[str] | None:
    """Return the column names in a comment, where numpy.savetxt and SNAP write them."""
    above = [x for x in table.rows if x.line < first.line and x.is_marked]
    names = _unmarked(above[-1].fields) if above else []
    names = names[0].split() if len(names) == 1 else names
    asked = {request.source, request.target, request.weight} & set(names)
    is_header = _names.likely_nodes(names) or asked or (names and _names.names_a_weight(names[-1]))
    return names if is_header and len(names) == width else None


def body_of(table: Table, request: Request) -> Body:
    rows = _without_comments(table, request)
    if not rows:
        return Body(None, [], 0)
    start = 0 if request.header is False else _rows_above_the_edges(rows, table.delimiter, request)
    header = rows[start - 1].fields if start else []
    line, rows = rows[max(start - 1, 0)].line, rows[start:]
    width = usual_width(rows) if rows else len(header)
    if len(header) < 2:
        names = (
            _names_in_a_comment(table, rows[0], width, request)
            if rows and request.header is not False
            else None
        )
        return Body(names, rows, width, line)
    if len(header) > width and not _names.likely_nodes(header):
        return Body(None, rows, width, line)  # It is a title of several words.
    if len(header) == width - 1 and _starts_with_row_numbers(rows):
        header = ["", *header]  # R, and pandas between blanks, leave out that name.
        if request.source is None:
            request.doubts.append(
                "the header has a name too few, so the first column was taken for row numbers; "
                "source= and target= settle it by position"
            )
    return Body(header + [""] * (width - len(header)), rows, max(width, len(header)), line)


def _starts_with_row_numbers(rows: list[Row]) -> bool:
    """Return whether the first column counts the rows, and they are not the edges of a path."""
    firsts = [x.fields[0] for x in rows]
    return are_row_numbers(firsts) and [x.fields[1:2] for x in rows[:-1]] != [
        [x] for x in firsts[1:]
    ]
