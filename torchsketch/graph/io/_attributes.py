"""Weights among the attributes of edges, as networkx keeps them."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph.io._columns import Columns, choose_columns
from torchsketch.graph.io._listing import Request
from torchsketch.graph.io._messages import LineError, shown
from torchsketch.graph.io._numbers import is_number

# Python's parser is not safe on much longer or deeper text.
_LONGEST, _MOST_BRACKETS = 100_000, 90


def parse_attributes(line: int, field: str) -> dict[str, Any]:
    """Return the attributes of an edge, whose numbers NumPy 2 may have written np.float64(2.0)."""
    attributes = None
    if len(field) <= _LONGEST and sum(map(field.count, "([{")) <= _MOST_BRACKETS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about odd escapes
                attributes = ast.literal_eval(re.sub(r"\bnp\.\w{1,12}\(", "(", field))
        except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError, OverflowError):
            pass
    if not isinstance(attributes, dict):
        raise LineError(
            line, f"expected plain attributes such as {{'weight': 2}}, but found {shown(field)}"
        )
    return {str(key): value for key, value in attributes.items()}


def _as_number(value: Any) -> float:
    try:
        return float(value) if isinstance(value, (int, float)) or is_number(value) else np.nan
    except (TypeError, ValueError, OverflowError):
        return np.nan


def weights_among(
    records: Sequence[Mapping[str, Any]], request: Request, place_of: Callable[[int], str]
) -> tuple[HostArray | None, Columns]:
    """Return the records' weights. An edge that lacks the attribute has 1, as in networkx."""
    has_numbers: dict[str, bool] = {}
    for record in records:
        for key, value in record.items():
            has_numbers[key] = has_numbers.get(key) or not np.isnan(_as_number(value))
    names, nodes = ["source", "target", *has_numbers], replace(request, source=0, target=1)
    columns = choose_columns(names, [False, False, *has_numbers.values()], nodes)
    if columns.weight is None:
        return None, columns
    key = names[columns.weight]
    weights = np.array([_as_number(x.get(key, 1)) for x in records], float)
    if len(wrong := np.flatnonzero(~np.isfinite(weights))):
        edge = int(wrong[0])
        raise ValueError(
            f"{place_of(edge)}: the weight {shown(records[edge][key])} is not a finite number"
        )
    return weights, columns
