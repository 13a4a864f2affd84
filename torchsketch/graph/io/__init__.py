"""Graph and matrix files."""

from torchsketch.graph.io._messages import naming
from torchsketch.graph.io._queries import read_nodes, read_pairs
from torchsketch.graph.io._read import FORMATS, read_graph, read_matrix_file
from torchsketch.graph.io._unpack import Limits
