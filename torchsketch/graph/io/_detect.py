"""Tells formats apart, and names those that are known but not read."""

from __future__ import annotations

import re
from pathlib import Path

from torchsketch.graph.io._table import MARKS
from torchsketch.graph.io._text import beginning
from torchsketch.graph.io._unpack import Limits, Unpacked, unpack

_UNREAD_BYTES = {
    rb"\x28\xb5\x2f\xfd": "compressed by Zstandard",
    rb"\x04\x22\x4d\x18": "compressed by LZ4",
    rb"\x1f\x9d": "compressed by compress (.Z)",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"PAR1\x15": "Parquet",
    rb"ARROW1\0": "Arrow or Feather",
    rb"\x89HDF": "HDF5",
    rb"MATLAB 7\.3": "MATLAB 7.3, a form of HDF5 (save -v7 is read)",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"SQLite format": "an SQLite database or GeoPackage",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"II\*\0|MM\0\*": "a TIFF raster (an ESRI ASCII one is read)",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"\0\0\x27\x0a": "a shapefile",
    rb"%PDF-": "a PDF",
    rb"RD[XA]\d\n|X\n\0\0\0": "R data",
    rb"\xe2\x9b\xbe gt": "graph-tool's binary form",
    rb"version https://git-lfs": "a Git LFS pointer, and not the file itself",
}
# Each is matched after any blank lines and comments.
_READ_TEXT = {
    r"<[^\0]*<graphml[\s>]|<graphml[\s>]": "graphml",
    r"<[^\0]*<gexf[\s>]|<gexf[\s>]": "gexf",
    r"(?:(?:creator|version)\b[^\n]*\n\s*)*graph\s*\[": "gml",
    r"\*(?:network|vertices)\b": "pajek",
    r"n(?:cols|rows)\s+\d+\s+n(?:cols|rows)\s": "raster",
}
_UNREAD_TEXT = {
    r"<(?:!doctype html|html)": "a web page",
    r"<\?xml": "XML that is neither GraphML nor GEXF",
    r"(?:strict\s+)?(?:di)?graph\b[^\n{,;\t]*\n?\s*\{(?!['}])": "Graphviz's DOT",
    r'\{\s*"[^"\n]*"\s*:|\[\s*[\[{]': "JSON",
    r"nodedef>": "GDF",
    r"leda\.graph": "LEDA",
    r"dl\s+n\s*=": "UCINET's DL",
    r">>(?:graph|sparse)6<<": "graph6",
}
_UNREAD_SUFFIXES = {
    (".adjlist",): "networkx's adjacency list",
    (".g6", ".s6"): "graph6",
    (".rb", ".hb", ".rsa", ".rua", ".psa"): "Harwell-Boeing or Rutherford-Boeing",
    (".tgf",): "the Trivial Graph Format",
    (".sif",): "Cytoscape's SIF",
}


def _refuse(name: str) -> ValueError:
    return ValueError(f"it is {name}, which is not read; save it as CSV or Matrix Market")


def opened(path: Path, limits: Limits) -> Unpacked:
    """Return the file unpacked, unless it is of a binary format that is not read."""
    file = unpack(path, limits)
    if name := next((x for start, x in _UNREAD_BYTES.items() if re.match(start, file.data)), None):
        raise _refuse(name)
    return file


def markup_format(file: Unpacked) -> str | None:
    """Return the format of a text that is no table, and else None."""
    lines = (x for x in beginning(file.data).splitlines() if not x.lstrip().startswith(MARKS))
    start = "\n".join(lines).lstrip().lower()
    if format := next((x for pattern, x in _READ_TEXT.items() if re.match(pattern, start)), None):
        return format
    known = [x for pattern, x in _UNREAD_TEXT.items() if re.match(pattern, start)]
    known += [x for suffixes, x in _UNREAD_SUFFIXES.items() if file.has_suffix(*suffixes)]
    if known:
        raise _refuse(known[0])
    return None
