"""Reads a graph or a matrix from a file: unpack and decode, split, then decide what it means."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from torchsketch._core import require_choice, require_memory, warn_caller, whole_number
from torchsketch.graph.io import _counted, _matrix_market
from torchsketch.graph.io._arrays import array_format, array_listing, stored_array
from torchsketch.graph.io._by_networkx import NAMES, by_networkx
from torchsketch.graph.io._detect import markup_format, opened
from torchsketch.graph.io._edge_list import adjacency_table, edge_list
from torchsketch.graph.io._esri import cell_conductances
from torchsketch.graph.io._listing import Listing, Request
from torchsketch.graph.io._matrices import matrix_in
from torchsketch.graph.io._merge import conductances, merged
from torchsketch.graph.io._messages import about, naming
from torchsketch.graph.io._names import names_a_resistance
from torchsketch.graph.io._table import split_table
from torchsketch.graph.io._text import decode
from torchsketch.graph.io._unpack import Limits, Unpacked
from torchsketch.graph.structure import Decision, Graph, GraphWarning, Reading, Topology

Format: TypeAlias = Literal[
    "auto", "edges", "matrix", "mtx", "metis", "dimacs", "graphml", "gexf", "gml", "pajek", "raster"
]
FORMATS = get_args(Format)
_USUAL = Limits()


def _listing(file: Unpacked, format: str, encoding: str | None, request: Request) -> Listing:
    if array_format(file):
        return array_listing(file, request, format)
    if format in NAMES:
        return by_networkx(file, format, encoding, request)
    text, is_open = decode(file, encoding), format == "auto"
    if format == "mtx" or (is_open and _matrix_market.is_matrix_market(text)):
        return _matrix_market.matrix_market_listing(text, request)
    if format == "dimacs" or (is_open and _counted.is_dimacs(text)):
        return _counted.dimacs(text)
    if format == "metis" or (is_open and file.has_suffix(".graph", ".metis")):
        return _counted.metis(text)
    if format == "matrix":
        return adjacency_table(text, request)
    return edge_list(text, request, may_be_matrix=is_open)


def _require_columns(decision: Decision, request: Request) -> None:
    has_nodes = (request.source, request.target) != (None, None)
    if decision.source is None and (
        has_nodes or (request.names_columns and decision.format not in NAMES)
    ):
        raise ValueError(f"its format is {decision.format}, which has no such columns to choose")


def _of_listing(
    listing: Listing, resistances: bool | None, request: Request
) -> tuple[Graph, Decision, bool, int]:
    if request.weight is None:
        listing = listing._replace(weights=None, decision=listing.decision._replace(weight=None))
    if not len(listing.labels):
        raise ValueError("it lists no nodes or edges")
    if resistances is None:
        resistances = names_a_resistance(str(listing.decision.weight))
    size = len(listing.labels)
    require_memory(100 * size, f"a graph of {size:,} nodes", "number the nodes without gaps")
    loops = int(np.count_nonzero(listing.arcs[:, 0] == listing.arcs[:, 1]))
    edges, weights = merged(size, listing.arcs, conductances(listing, resistances), request.doubts)
    return (
        Graph(Topology(size, edges), weights, listing.labels),
        listing.decision,
        resistances,
        loops,
    )


def read_graph(
    path: str | os.PathLike[str],
    *,
    source: str | int | None = None,
    target: str | int | None = None,
    weight: str | int | None = "auto",
    format: Format = "auto",
    resistances: bool | None = None,
    header: bool | None = None,
    comments: bool | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    neighbors: int = 4,
    max_bytes: int | None = None,
    max_line_bytes: int = _USUAL.max_line_bytes,
    max_nesting: int = _USUAL.max_nesting,
) -> Graph:
    """The graph in a file, which may be compressed.

    Self-loops are dropped, and each pair of nodes becomes one edge, in the order of first mention.
    Repeats in one direction add. The two directions of a pair are one edge, with their mean weight.

    Parameters
    ----------
    path : str or path-like
        The file.
    source, target : str or int, optional
        The columns of the nodes, by name or by position from 0.
    weight : str, int or None, default "auto"
        The column of the weights, or an attribute of the edges. None makes all weights 1.
    format : str, default "auto"
        "edges" (lists, CSV, SNAP, KONECT), "matrix" (of adjacency), "mtx", "metis", "dimacs" (also
        PACE), "graphml", "gexf", "gml", "pajek" or "raster" (ESRI ASCII). METIS is known by the
        suffix .graph or .metis. The others, and .npy, .npz and .mat files, are known by their
        content.
    resistances : bool, optional
        Whether the weights are resistances, and not conductances. By default they are if their
        column is called so.
    header : bool, optional
        Whether a table starts with a header.
    comments : bool, optional
        Whether every line that starts with #, % or // is a comment, or none is.
    delimiter : str, optional
        The character between fields. A space stands for any blanks.
    encoding : str, optional
        Needed only if it is not UTF-8, UTF-16 or UTF-32.
    neighbors : {4, 8}, default 4
        Of each cell of a raster.
    max_bytes : int, optional
        The most that the file may unpack to. By default 200 times its size, but at least 256 MiB
        and at most 2 GiB.
    max_line_bytes : int, default 64 MiB
        The longest line.
    max_nesting : int, default 8
        The most layers of compression and archives.

    Returns
    -------
    Graph
        Its ``labels`` are the file's own names of the nodes, and its ``reading`` tells what the
        file was taken to mean.

    Raises
    ------
    ValueError
        If the content cannot be read, or exceeds a limit. The message has the line and the cause.
    OSError
        If the file cannot be opened.

    Warns
    -----
    GraphWarning
        Where the meaning was not clear. It names the argument that settles it.

    Examples
    --------
    >>> from torchsketch.graph import read_graph
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wires.csv")
    ...     _ = path.write_text("from,to,resistance\\na,b,2\\nb,c,4")
    ...     g = read_graph(path)
    >>> g.labels, g.weights
    (['a', 'b', 'c'], array([0.5 , 0.25]))
    """
    require_choice("format", format, FORMATS)
    for name, choice in (("source", source), ("target", target), ("weight", weight)):
        if isinstance(choice, bool) or not isinstance(choice, (str, int, np.integer, type(None))):
            raise TypeError(f"{name} must be a column's name or position, but is {choice!r}")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n\0'):
        raise ValueError(f"delimiter must be one character between fields, but is {delimiter!r}")
    limits = Limits(
        None if max_bytes is None else whole_number("max_bytes", max_bytes, 1),
        whole_number("max_line_bytes", max_line_bytes, 1),
        whole_number("max_nesting", max_nesting),
    )
    request = Request(source, target, weight, header, comments, delimiter)
    with naming(path := Path(path)):
        file = opened(path, limits)
        kind = format if format != "auto" or array_format(file) else markup_format(file) or format
        if kind == "raster":
            cells = cell_conductances(decode(file, encoding), bool(resistances))
            graph = Graph.from_raster(
                cells if weight is not None else np.sign(cells), neighbors=neighbors
            )
            decision, resistances, loops = (
                Decision(kind, weight=weight and "the cells"),
                bool(resistances),
                0,
            )
        else:
            graph, decision, resistances, loops = _of_listing(
                _listing(file, kind, encoding, request), resistances, request
            )
        _require_columns(decision, request)
    graph.reading = Reading(file.names[-1], *decision, resistances, loops, graph._topology)
    for doubt in request.doubts:
        warn_caller(about(path, doubt), GraphWarning)
    return graph


def read_matrix_file(path: Path, limits: Limits = _USUAL) -> Any:
    """Return the NumPy array or sparse one of SciPy's in a file. Errors do not name the file."""
    file = opened(path, limits)
    if array_format(file):
        return stored_array(file)
    text = decode(file, None)
    if _matrix_market.is_matrix_market(text):
        return _matrix_market.matrix_market(text)
    return matrix_in(split_table(text, all_as_text=True))[0]
