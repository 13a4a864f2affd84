"""The second step of reading a file: its lines as rows of fields, with no meaning yet."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from torchsketch.graph.io._messages import LineError
from torchsketch.graph.io._numbers import NumberRows, is_number, plain_rows
from torchsketch.graph.io._text import Text

#: Lines that start so may be comments.
MARKS = ("#", "%", "//")
#: What marks a comment for certain, where "#ai" may be a label.
COMMENT = re.compile(r"\s*(?:[#%]+|//+)(?:\s|$)")
_QUOTED = re.compile(r'(?<![^\s,;|])"[^"]*(?:""[^"]*)*"')
_ATTRIBUTES = re.compile(r"""[\s,;|]\{(?:\}$|['"\d])""")
_DELIMITERS = "\t;|,"
# The delimiter is judged by this many of the last lines, as the first may be titles.
_SAMPLE = 50
# After this many rows, the rest is tried as plain numbers.
_FIRST_ROWS = 100


class Row(NamedTuple):
    line: int
    #: Without blanks around them, and without empty ones at the end.
    fields: list[str]
    #: Whether it starts with one of MARKS, outside quotes.
    is_marked: bool = False


class Table(NamedTuple):
    #: A space stands for any blanks.
    delimiter: str
    rows: list[Row]
    #: The rest of a long table, if that is all plain numbers.
    numbers: NumberRows | None = None
    #: Whether each row ends in a field such as {'weight': 2}, as networkx writes them.
    has_attributes: bool = False


def usual_width(rows: list[Row]) -> int:
    return Counter(len(x.fields) for x in last_rows(rows)).most_common(1)[0][0]


def last_rows(rows: list[Row]) -> list[Row]:
    return rows[max(len(rows) // 2, len(rows) - _SAMPLE) :]


def _sample_of(text: Text) -> list[str]:
    """Return lines that are likely data, with a letter in the place of each quoted field."""
    for lines in (text.last_lines(), (x for _, x in text.filled())):
        whole = "\n".join(x.strip(" ") for x in lines if x.strip(" \t;,|") and not COMMENT.match(x))
        filled = _QUOTED.sub("q", whole).split("\n") if whole else []
        if content := [x for x in filled if not x.startswith(MARKS)] or filled:
            return content
    return []


def _delimiter_of(bare: list[str]) -> str:
    """Return the first delimiter that every line has equally often, or else that most have."""
    first, sample = bare[0], bare[len(bare) // 2 :][-_SAMPLE:]
    counts = {mark: [x.strip().count(mark) for x in sample] for mark in _DELIMITERS}
    common = [mark for mark, each in counts.items() if 2 * sum(map(bool, each)) > len(each)]
    steady = [mark for mark in common if len({x.count(mark) for x in sample}) == 1]
    from_the_top = [mark for mark in steady if first.count(mark) == sample[0].count(mark)]
    mark = [*from_the_top, *steady, *common, " "][0]
    has_decimal_commas = all(re.fullmatch(r"[^\s,]+ +[^\s,]+ +\d+(,\d+)?\s*", x) for x in sample)
    return " " if mark == "," and has_decimal_commas else mark


def _quoted_fields(
    number: int, line: str, later: Iterator[tuple[int, str]], mark: str
) -> list[str]:
    """Return a line's fields. A quoted one may go on in later lines that keep to the rules."""
    taken = [line.strip(" ")]

    def lines() -> Iterator[str]:
        yield taken[0] + "\n"
        for _, more in later:
            taken.append(more)
            yield more + "\n"
        taken.append("")

    try:
        fields = next(csv.reader(lines(), delimiter=mark, skipinitialspace=True))
        if len(taken) > 1:
            next(csv.reader(taken, delimiter=mark, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise LineError(
            number, f"a quotation mark is not closed as it should be ({error})"
        ) from error
    return fields


def _plain_fields(line: str, mark: str) -> list[str]:
    if mark == " ":
        fields = line.split()
        return fields[: fields.index("#", 2)] if "#" in fields[2:] else fields
    fields = line.split(mark)
    if mark == "\t" and len(mixed := line.split()) > len(fields) and all(map(is_number, mixed)):
        return mixed  # numbers parted by spaces as well as by tabs
    return fields


def _rows(text: Text, mark: str, has_attributes: bool) -> Iterator[Row]:
    lines = text.lines()
    for number, line in lines:
        if not (bare := line.strip()) or (len(line) == 5 and line.startswith("sep=")):
            continue
        is_marked, attributes = bare.startswith(MARKS), []
        if has_attributes and (match := _ATTRIBUTES.search(line)):
            line, attributes = line[: match.start()], [line[match.start() + 1 :]]
        # An odd quotation mark in a comment must not take in the lines after it.
        is_remark = is_marked and (COMMENT.match(line) or (mark == " " and line.count('"') % 2))
        if '"' in line and not is_remark:
            fields = _quoted_fields(number, line, lines, mark)
        else:
            fields = _plain_fields(line, mark)
        if mark != " ":
            fields = [field.strip() for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        if fields:
            yield Row(number, fields + attributes, is_marked)


def split_table(text: Text, delimiter: str | None = None, *, all_as_text: bool = False) -> Table:
    """Return a text as a table. Without `all_as_text`, most of a long one may come as numbers."""
    sample = _sample_of(text)
    has_attributes = bool(sample) and all(
        _ATTRIBUTES.search(x) and x.endswith("}") for x in sample[-_SAMPLE:]
    )
    if delimiter is None and (declared := re.match(rb"sep=([^\w\n\"\x80-\xff])\n", text.data)):
        delimiter = declared[1].decode()
    if delimiter is None:
        matches = [_ATTRIBUTES.search(x) if has_attributes else None for x in sample]
        lines = [
            x[: end.start() + 1] + "q" if end else x for x, end in zip(sample, matches, strict=True)
        ]
        delimiter = _delimiter_of(lines or [""])
    rows, first = _rows(text, delimiter, has_attributes), list[Row]()
    while not all_as_text and len(some := list(islice(rows, _FIRST_ROWS))) > 0:
        first += some
        if some[len(some) // 2].is_marked:  # A long preamble.
            continue
        line, fields, _ = some[-1]
        # A square of numbers may be an adjacency matrix, which the rows must show.
        is_long = len(some) == _FIRST_ROWS > 2 * len(fields) and all(map(is_number, fields))
        if is_long and (numbers := plain_rows(text, line, usual_width(some), delimiter)):
            return Table(delimiter, first, numbers)
        break
    return Table(delimiter, [*first, *rows], None, has_attributes)
