"""ESRI's ASCII rasters."""

from __future__ import annotations

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph.io._messages import LineError, listed
from torchsketch.graph.io._numbers import parse_count, parse_number
from torchsketch.graph.io._text import Text

_KEYS = (
    "ncols",
    "nrows",
    "xllcorner",
    "xllcenter",
    "yllcorner",
    "yllcenter",
    "cellsize",
    "dx",
    "dy",
    "nodata_value",
)
_USUAL_NO_DATA = -9999.0


def _value(line: int, field: str) -> float:
    return (
        np.nan
        if field.lower().lstrip("-") == "nan"
        else parse_number(line, field.replace(",", "."), "the cell")
    )


def cell_conductances(text: Text, resistances: bool) -> HostArray:
    """Return each cell's conductance, with NaN for no data. Rows may be broken over any lines."""
    header, rows, no_data = dict[str, int](), list[HostArray](), _USUAL_NO_DATA
    for line, row in text.filled():
        key, *rest = fields = row.split()
        if rows or key.lower() not in _KEYS:
            values = np.array([_value(line, x) for x in fields])
            values[values == no_data] = np.nan
            if len(wrong := np.flatnonzero(values <= 0 if resistances else values < 0)):
                cause = "a cell's resistance must be above 0" if resistances else "it is negative"
                raise LineError(
                    line, f"the cell {values[wrong[0]]:g} is not NODATA_value, and {cause}"
                )
            rows.append(values)
        elif len(rest) != 1:
            raise LineError(line, f"expected a name and a number, but found {listed(fields)}")
        elif key.lower() == "nodata_value":
            no_data = _value(line, rest[0])
        elif key.lower() in _KEYS[:2]:
            header[key.lower()] = parse_count(line, rest[0], key, 1, 2**31 - 1)
    if len(header) < 2:
        raise LineError(1, "expected a header with ncols and nrows")
    cells, (m, n) = np.concatenate([[], *rows]), (header["nrows"], header["ncols"])
    if len(cells) != m * n:
        raise LineError(1, f"the header promises {m}x{n} cells, but the file has {len(cells)}")
    with np.errstate(over="ignore"):
        return (1 / cells if resistances else cells).reshape(m, n)
