"""From what nodes are called in a file to their labels and numbers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph.io._messages import shown

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
# "1e5" and "007" are names, and no floats.
_FLOAT = re.compile(
    r"-?(0|[1-9][0-9]{0,17})([.,][0-9]{1,30}([eE][-+]?[0-9]{1,3})?|[eE]\+[0-9]{1,3})"
)


def _decimal(name: str) -> Decimal:
    return Decimal(name.replace(",", "."))


def whole_value(name: str) -> int | None:
    """Return the integer that 2, 2.0 or 2.000e+00 spells, or None."""
    if _INTEGER.fullmatch(name):
        return int(name)
    if _FLOAT.fullmatch(name) and abs(value := _decimal(name)) < 10**18 and value == int(value):
        return int(value)
    return None


def canonical(name: str) -> str:
    """Return a name in one spelling, as Unicode has two of é."""
    return unicodedata.normalize("NFC", name)


def _may_be_rounded(name: str) -> bool:
    """Return whether a label may have been rounded, as 1.23457e+11 or any float from 2^53 on."""
    _, digits, exponent = (value := _decimal(name)).as_tuple()
    return abs(value) >= 2**53 or (int(exponent) > 0 and len(digits) > 2)


def numbered_names(names: Sequence[str], doubts: list[str]) -> tuple[list[Any], HostArray]:
    """Return the labels, and each name's number. Integers are sorted; text keeps its order."""
    distinct = list(dict.fromkeys(names))
    values = list(map(whole_value, distinct))
    floats = [
        x
        for x, value in zip(distinct, values, strict=True)
        if value is not None and not _INTEGER.fullmatch(x)
    ]
    if rounded := next(filter(_may_be_rounded, floats), None):
        doubts.append(
            f"the label {shown(rounded)} may have lost digits, joining nodes; save ids as text"
        )
    if None not in values:
        labels, numbers = numbered_integers(np.array(values, np.int64))
        number = dict(zip(distinct, numbers.tolist(), strict=True))
    else:
        place: dict[str, int] = {}
        number = {x: place.setdefault(canonical(x), len(place)) for x in distinct}
        labels = list({number[x]: x for x in reversed(distinct)}.items())
        labels = [x for _, x in sorted(labels)]
        if twice := next((x for x in floats if str(whole_value(x)) in number), None):
            doubts.append(
                f"{shown(twice)} and '{whole_value(twice)}' are two nodes, as other labels are text"
            )
    return labels, np.fromiter(map(number.__getitem__, names), np.int64, len(names))


def numbered_integers(values: HostArray) -> tuple[list[Any], HostArray]:
    """Return the sorted labels, and the number of each integer. It may overwrite those."""
    if not values.size:
        return [], values
    least, most = int(values.min()), int(values.max())
    if most - least > 4 * values.size:
        labels, numbers = np.unique(values, return_inverse=True)
        return labels.tolist(), numbers.reshape(values.shape)
    if least:
        values -= least
    is_used = np.zeros(most - least + 1, bool)
    is_used[values.ravel()] = True
    numbers = (
        values if is_used.all() else (np.cumsum(is_used) - 1).take(values, out=values, mode="clip")
    )
    return (np.flatnonzero(is_used) + least).tolist(), numbers
