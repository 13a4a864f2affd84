"""Matrix Market files. Every number is checked here, as SciPy reads 1.5D+03 and 1,5 in part."""

from __future__ import annotations

import io
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph.io._counted import most_nodes, positions
from torchsketch.graph.io._listing import Listing, Request
from torchsketch.graph.io._matrices import adjacency_listing, as_conductances
from torchsketch.graph.io._messages import LineError, by_library, listed
from torchsketch.graph.io._numbers import NumberRows, number_rows, parse_count
from torchsketch.graph.io._text import Text
from torchsketch.graph.structure import Decision

#: The numbers of a value in each field.
_FIELDS = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


def is_matrix_market(text: Text) -> bool:
    return next(text.filled(), (0, ""))[1].lstrip().lower().startswith("%%matrixmarket")


class _Contents(NamedTuple):
    #: The line of the sizes.
    line: int
    shape: tuple[int, int]
    field: str
    symmetry: str
    #: None in the dense form.
    places: HostArray | None
    rows: NumberRows


def _contents(text: Text) -> _Contents:
    line, banner = next(text.filled(), (1, ""))
    kind = banner.lower().split()[2:]
    if (
        len(kind) != 3
        or kind[0] not in ("coordinate", "array")
        or kind[1] not in _FIELDS
        or kind[2] not in _SYMMETRIES
    ):
        raise LineError(
            line,
            f"expected a banner such as '%%MatrixMarket matrix coordinate real general', "
            f"but found {listed(banner.split())}",
        )
    (form, field, symmetry), numbers = kind, _FIELDS[kind[1]]
    line, sizes = next(text.filled(("%",)), (line, ""))
    if len(header := sizes.split()) != (3 if form == "coordinate" else 2):
        raise LineError(line, f"expected the size of the matrix, but found {listed(header)}")
    m, n, *count = (parse_count(line, x, "a size", 0, 2**31 - 1) for x in header)
    if m != n and symmetry != "general":
        raise LineError(line, f"a {symmetry} matrix is square, but this one is {m}x{n}")
    if count:
        widths = range(2 + numbers, 3 + max(numbers, 1))
        rows = number_rows(
            text, line, widths, "two nodes" + " and a weight" * bool(numbers), ("%",)
        )
        return _Contents(
            line,
            (m, n),
            field,
            symmetry,
            positions(rows, (m, n), line, count[0], "edges or entries"),
            rows,
        )
    width = max(numbers, 1)
    rows = number_rows(text, line, range(width, width + 1), "one entry", ("%",))
    expected = {"general": m * n, "skew-symmetric": n * (n - 1) // 2}.get(
        symmetry, n * (n + 1) // 2
    )
    if rows.columns.shape[1] != expected:
        raise LineError(
            line,
            f"the header promises {expected} entries, but the file has {rows.columns.shape[1]}",
        )
    return _Contents(line, (m, n), field, symmetry, None, rows)


def _matrix(contents: _Contents) -> Any:
    import scipy.io
    import scipy.sparse

    _, shape, field, symmetry, places, rows = contents
    if places is None and not rows.columns.size:
        return scipy.sparse.coo_array(shape)
    if places is None:
        banner = (
            f"%%MatrixMarket matrix array {'complex' if field == 'complex' else 'real'} {symmetry}"
        )
        entries = (" ".join(map(repr, x)) for x in rows.columns.T.tolist())
        with by_library("Matrix Market"):
            return scipy.io.mmread(
                io.StringIO("\n".join([banner, f"{shape[0]} {shape[1]}", *entries, ""]))
            )
    real, *imaginary = [*rows.columns[2:]] or [np.ones(len(places))]
    A = scipy.sparse.coo_array(
        (real + 1j * imaginary[0] if imaginary else real, tuple(places.T)), shape
    )
    if symmetry == "general":
        return A
    off = A.row != A.col
    mirrored = {"symmetric": A.data, "hermitian": A.data.conj(), "skew-symmetric": -A.data}[
        symmetry
    ]
    both = np.r_[A.data, mirrored[off]], (np.r_[A.row, A.col[off]], np.r_[A.col, A.row[off]])
    return scipy.sparse.coo_array(both, shape)


def matrix_market(text: Text) -> Any:
    """Return a NumPy array or a SciPy COO array."""
    return _matrix(_contents(text))


def matrix_market_listing(text: Text, request: Request) -> Listing:
    """Return the listing of a Matrix Market file. Labels count from 1, as the file does."""
    line, (m, n), field, symmetry, places, rows = contents = _contents(text)
    if m != n or field == "complex" or symmetry == "skew-symmetric":
        raise LineError(
            line,
            f"only a real square is a graph, but this is {field}, {symmetry} and {m}x{n}",
        )
    parse_count(line, str(n), "the number of nodes", 0, most_nodes(len(text.data)))
    if places is None:
        return adjacency_listing(_matrix(contents), Decision("mtx"), request)._replace(
            labels=range(1, n + 1)
        )
    weights = next(iter(rows.columns[2:]), None)
    return as_conductances(
        Listing(range(1, n + 1), places, weights, Decision("mtx"), rows.line_of), request
    )
