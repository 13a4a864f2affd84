"""Numbers in text: one field at a time, or a long run of plain rows at once."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph.io._messages import LineError, listed, shown
from torchsketch.graph.io._text import Text
from torchsketch.native import host_extension, thread_count

_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+|[dD][-+]\d+)?")
_MISSING = re.compile(
    r"|na|n/a|<na>|nan|null|none|[-+]?inf|[-?.]|#n/a|#[a-z/0]+[!?]", re.IGNORECASE
)


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def is_missing(field: str) -> bool:
    """Return whether it is what programs write in the place of a number."""
    return _MISSING.fullmatch(field) is not None


def are_row_numbers(fields: Sequence[str]) -> bool:
    return any(all(x == str(k) for k, x in enumerate(fields, first)) for first in (0, 1))


def parse_number(line: int, field: str, what: str = "the weight") -> float:
    """Return the number in a field, which may also be Fortran's 1.5D+03."""
    try:
        value = float(field)
    except ValueError:
        if "," in field or not _NUMBER.fullmatch(spelt := field.lower().replace("d", "e")):
            raise LineError(line, f"{what} {shown(field)} is not a plain number") from None
        value = float(spelt)
    if not math.isfinite(value):
        raise LineError(line, f"{what} {shown(field)} is not finite")
    return value


def parse_count(line: int, field: str, what: str, least: int, most: int) -> int:
    if not (field.isdecimal() and len(field) < 19 and least <= int(field) <= most):
        raise LineError(
            line, f"{what} is {shown(field)}, but must be a whole number from {least} to {most}"
        )
    return int(field)


def parse_cells(cells: Sequence[tuple[int, str]], delimiter: str, what: str) -> HostArray:
    """Return the numbers in a table's cells. A decimal comma counts where it is beyond doubt."""
    with_commas = [(line, x) for line, x in cells if "," in x and is_number(x)]
    if with_commas:
        line, example = with_commas[0]
        if any("." in x for _, x in cells):
            raise LineError(line, "its numbers have both commas and points; use one decimal mark")
        if delimiter != ";" and all(
            re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", x) for _, x in with_commas
        ):
            raise LineError(
                line, f"the comma in {shown(example)} may mark thousands; use a point or none"
            )
        cells = [(line, x.replace(",", ".") if is_number(x) else x) for line, x in cells]
    return np.array([parse_number(line, x, what) for line, x in cells], float)


class NumberRows(NamedTuple):
    #: Shape (columns, rows).
    columns: HostArray
    #: For each column, whether all its values are whole, and are spelt as nothing else is.
    are_labels: Sequence[bool]
    line_of: Callable[[int], int]


def plain_rows(
    text: Text, after: int, width: int, delimiter: str = " ", letter: str = ""
) -> NumberRows | None:
    """Return all lines after that one, if each is blank or holds `width` plain numbers.

    With `letter`, each row starts with it. None also without the extension.
    """
    native, allocated = host_extension(), []
    if native is None or not delimiter.isascii():
        return None

    def allocate(lines: int) -> HostArray:
        allocated.append(np.empty((width, lines)))
        return allocated[0].ravel()

    marks = ord(delimiter), ord(letter or "\0")
    rows, inexact = native.read_number_rows(
        text.data, text.offset_after(after), width, *marks, allocate, thread_count()
    )
    if rows < 0:
        return None
    are_labels = [not inexact >> k & 1 for k in range(width)]
    return NumberRows(
        allocated[0][:, :rows],
        are_labels,
        lambda row: next(islice(text.filled(after=after), row, None))[0],
    )


def number_rows(
    text: Text,
    after: int,
    widths: range,
    expected: str,
    comments: tuple[str, ...],
    letters: str = "",
) -> NumberRows:
    """Return rows of numbers with comments between them. A field that a row lacks is 1.

    A row may start with one of `letters`.
    """

    def fields_of(line: str) -> tuple[str, list[str]]:
        first, *rest = line.split()
        return (first, rest) if len(first) == 1 and first in letters else ("", [first, *rest])

    if first := next(text.filled(comments, after), None):
        letter, fields = fields_of(first[1])
        if len(fields) in widths and (
            table := plain_rows(text, first[0] - 1, len(fields), " ", letter)
        ):
            return table
    lines, values, width = [], [], widths[0]
    for number, line in text.filled(comments, after):
        if len(fields := fields_of(line)[1]) not in widths:
            raise LineError(number, f"expected {expected}, but found {listed(fields)}")
        lines.append(number)
        values += [parse_number(number, x, "the entry") for x in fields] + [1] * (
            widths[-1] - len(fields)
        )
        width = max(width, len(fields))
    return NumberRows(np.reshape(values, (-1, widths[-1])).T[:width], (), lines.__getitem__)
