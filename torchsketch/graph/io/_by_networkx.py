"""GraphML, GEXF, GML and Pajek, through networkx, with checks for what it would drop in silence."""

from __future__ import annotations

import io
import re
import warnings
from typing import Any

import numpy as np

from torchsketch.graph.io._attributes import weights_among
from torchsketch.graph.io._listing import Listing, Request
from torchsketch.graph.io._messages import LineError, by_library, listed, shown
from torchsketch.graph.io._numbers import is_missing, parse_count, parse_number
from torchsketch.graph.io._spellings import numbered_names
from torchsketch.graph.io._text import Text, beginning, decode
from torchsketch.graph.io._unpack import Unpacked

NAMES = {"graphml": "GraphML", "gexf": "GEXF", "gml": "GML", "pajek": "Pajek"}
# networkx adds these to edges, or they only say how to draw them.
_NOT_DATA = ("id", "networkx_key", "graphics", "viz")
# Pajek's vertices need no lines, but each takes memory.
_MOST_UNLISTED = 10**6


def _pajek(text: Text) -> tuple[list[str], dict[str, str]]:
    """Return lines in the one layout that networkx reads whole, and each vertex's label."""
    section, size, labels, edges, kinds = "", 0, {}, [], set()
    for number, line in text.filled(("%",)):
        first, *rest = line.split()
        if first.startswith("*"):
            section = first.lower()
            if section not in ("*network", "*vertices", "*edges", "*arcs") or (
                section == "*vertices" and size
            ):
                raise LineError(
                    number,
                    f"Pajek's {shown(first)} is not read; save one network with *Edges",
                )
            if section == "*vertices":
                size = parse_count(
                    number,
                    "".join(rest[:1]),
                    "the number of nodes",
                    1,
                    _MOST_UNLISTED + len(text.data),
                )
        elif section == "*vertices":
            vertex = str(parse_count(number, first, "a node", 1, size))
            name = re.match(r'\s*\S+\s+(?:"([^"]*)"|(\S+))', line)
            labels[vertex] = (name and (name[1] or name[2])) or vertex
        elif section in ("*edges", "*arcs") and rest:
            ends = [parse_count(number, x, "a node", 1, size) for x in (first, rest[0])]
            # A word in that place starts the options for drawing, unless it is such as NaN.
            has_weight = rest[1:] and (not rest[1].isalpha() or is_missing(rest[1]))
            weight = f" {parse_number(number, rest[1])!r}" if has_weight else ""
            edges.append(f"{ends[0]} {ends[1]}{weight}")
            kinds.add(section)
        else:
            raise LineError(
                number,
                f"expected two nodes under *Edges or *Arcs, but found {listed(line.split())}",
            )
    names = {x: labels.get(x, x) for x in map(str, range(1, size + 1))}
    return ["*vertices 0", "*arcs" if "*arcs" in kinds else "*edges", *edges], names


def _parsed(
    networkx: Any, file: Unpacked, format: str, encoding: str | None
) -> tuple[Any, dict[Any, Any]]:
    """Return the graph, and the label of each node."""
    if format == "pajek":
        lines, labels = _pajek(decode(file, encoding))
        return networkx.parse_pajek(lines), labels
    if format == "gml":
        source: Any = decode(file, encoding).data.decode()
    elif "<!ENTITY" in beginning(file.data) or b"<!ENTITY" in file.data:
        raise ValueError("it defines XML entities, which may expand without end; write them out")
    else:
        source = io.BytesIO(file.data)
    with by_library(NAMES[format]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about ports, and keys without a type
        graph = (
            networkx.parse_gml(source, label=None)
            if format == "gml"
            else getattr(networkx, f"read_{format}")(source)
        )
    return graph, {
        node: node if format == "graphml" else x.get("label", node)
        for node, x in graph.nodes(data=True)
    }


def by_networkx(file: Unpacked, format: str, encoding: str | None, request: Request) -> Listing:
    try:
        import networkx
    except ImportError as error:
        raise ValueError(f"it is {NAMES[format]}, which needs networkx; install that") from error
    graph, labels = _parsed(networkx, file, format, encoding)
    read_edges = list(graph.edges(data=True))
    if format in ("graphml", "gexf") and (
        count := len(re.findall(rb"<edge[\s/>]", file.data))
    ) > len(read_edges):
        request.doubts.append(
            f"it has {count:,} edge elements, but networkx read {len(read_edges):,}; "
            "it reads only the first graph, and one edge for each id"
        )
    names, numbers = numbered_names(list(map(str, labels.values())), request.doubts)
    if len(names) < len(labels):
        request.doubts.append("some nodes have the same label, so all are called by their ids")
        names, numbers = numbered_names(list(map(str, labels)), request.doubts)
    number, defaults = (
        dict(zip(labels, numbers.tolist(), strict=True)),
        graph.graph.get("edge_default"),
    )
    defaults = defaults if isinstance(defaults, dict) else {}
    records = [
        {str(k): x for k, x in (defaults | given).items() if k not in _NOT_DATA}
        for *_, given in read_edges
    ]
    weights, columns = weights_among(
        records, request, lambda k: f"edge {listed(read_edges[k][:2])}"
    )
    arcs = np.array([(number[a], number[b]) for a, b, _ in read_edges], np.int64).reshape(-1, 2)
    return Listing(
        names, arcs, weights, columns.decision(format)._replace(source=None, target=None)
    )
