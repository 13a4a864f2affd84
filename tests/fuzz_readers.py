"""Fuzzes the file readers, by `make fuzz`. Only a short ValueError may come of any file."""

import gc
import inspect
import linecache
import os
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
from graph.test_files import SAME_GRAPH
from graph.test_formats import ARCHIVES, MTX, RASTER, REFUSED, npy

from torchsketch.bench import read_matrix
from torchsketch.graph import Graph, GraphWarning, read_graph
from torchsketch.graph.io import FORMATS, read_nodes, read_pairs

OPTIONS = [
    *({"format": x} for x in FORMATS),
    *({"header": x} for x in (True, False)),
    *({"comments": x} for x in (True, False)),
    {"source": "to", "target": 0, "weight": -1},
    {"weight": None},
    {"resistances": True},
    {"delimiter": ","},
    {"encoding": "cp1252"},
]
SEEDS = [
    *(*SAME_GRAPH.values(), *ARCHIVES.values(), *REFUSED.values(), MTX, RASTER),
    "%%MatrixMarket matrix array real symmetric\n2 2\n0\n1.5D+00\n0\n",
    ",a,b\na,0,1\nb,1,0\n",
    "0 1 {}\n1 2 {'weight': 2, 'c': 1}\n",
    'source,target\n#ai,"m\nl"\nml,#ai\n',
    "1 2 3\n" * 99 + "2 3.0 1e-2\n" * 3,
    npy([[0, 1], [1, 2], [2, 0]]),
]
SMALL = Graph.from_edges([[0, 1]], labels=["1", "a"])
READERS = [
    *(
        lambda x, options=options: str(read_graph(x, max_bytes=2**20, **options).reading)
        for options in OPTIONS
    ),
    lambda x: read_pairs(x, SMALL, None),
    lambda x: read_nodes(x, SMALL, None),
]


def read(path, data):
    """The first byte chooses the reader, and most choose the default."""
    path.write_bytes(data[1:])
    choice = data[0] if data else 0
    try:
        if choice >= 224:
            read_matrix(path, 2**20)
        else:
            READERS[choice if choice < len(READERS) else 0](path)
    except (ValueError, MemoryError) as error:
        if type(error) is MemoryError and "one request may use" in str(error):
            return
        # Ours name the cause; those of Python and NumPy show a check that is missing.
        cause = error.__cause__
        while cause and cause.__traceback__.tb_next:
            cause.__traceback__ = cause.__traceback__.tb_next
        frame = cause and cause.__traceback__
        is_ours = frame and "raise" in linecache.getline(
            frame.tb_frame.f_code.co_filename, frame.tb_lineno
        )
        if not (
            is_ours and "torchsketch" in frame.tb_frame.f_code.co_filename and len(str(error)) < 500
        ):
            raise


def instrument():
    """An editable install has a finder of its own, which atheris's hook on imports does not see."""
    for function in filter(inspect.isfunction, gc.get_objects()):
        if (function.__module__ or "").startswith("torchsketch.graph.io"):
            atheris.instrument_func(function)


if __name__ == "__main__":
    instrument()
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", GraphWarning)
    os.makedirs(corpus := sys.argv[1], exist_ok=True)
    for number, seed in enumerate(SEEDS):
        for first in (b"\x80", b"\xff"):
            Path(corpus, f"{number}-{first[0]}").write_bytes(
                first + (seed if isinstance(seed, bytes) else seed.encode())
            )
    with tempfile.TemporaryDirectory() as folder:
        atheris.Setup(sys.argv, lambda data: read(Path(folder, "a"), data))
        atheris.Fuzz()
