"""Graph files."""

from torchsketch.graph.io._formats import table_of_pairs
from torchsketch.graph.io._read import FORMATS, read_graph
from torchsketch.graph.io._text import LineError, is_number, numbered, read_lines, split_table

__all__ = [
    "FORMATS",
    "LineError",
    "is_number",
    "numbered",
    "read_graph",
    "read_lines",
    "split_table",
    "table_of_pairs",
]
