"""METIS's nested dissection, in a way that Ctrl-C can stop."""

from __future__ import annotations

import os
import subprocess
import sys

import numpy as np

from torchsketch._core import HostArray

# Nothing interrupts METIS. From this many arcs on it may take a second, and runs in a process of
# its own, which takes a quarter of one to start.
_MOST_ARCS_IN_PROCESS = 150_000
_PROGRAM = """
import sys, numpy, pymetis
given = numpy.frombuffer(sys.stdin.buffer.read(), numpy.int64)
graph = pymetis.CSRAdjacency(*(x.copy() for x in numpy.split(given, [int(sys.argv[1])])))
sys.stdout.buffer.write(numpy.asarray(pymetis.nested_dissection(graph)[0], numpy.int64).tobytes())
"""


def _in_another_process(starts: HostArray, neighbours: HostArray) -> HostArray | None:
    """Return the order from another process, or None if this interpreter cannot start one."""
    if getattr(sys, "frozen", False) or "python" not in os.path.basename(sys.executable or ""):
        return None
    try:
        done = subprocess.run(
            [sys.executable, "-c", _PROGRAM, str(len(starts))],
            input=np.concatenate([starts, neighbours], dtype=np.int64).tobytes(),
            capture_output=True,
            check=True,
            env={**os.environ, "PYTHONSAFEPATH": "1"},
        )
    except (OSError, subprocess.CalledProcessError):
        return None
    is_complete = len(done.stdout) == 8 * (len(starts) - 1)
    return np.frombuffer(done.stdout, np.int64) if is_complete else None


def nested_dissection(size: int, arcs: HostArray) -> HostArray:
    """Return a fill-reducing order, for arcs that go both ways and are sorted by first node."""
    import pymetis

    graph = np.searchsorted(arcs[:, 0], np.arange(size + 1)), arcs[:, 1].astype(np.int64)
    order = _in_another_process(*graph) if len(arcs) > _MOST_ARCS_IN_PROCESS else None
    if order is None:
        order = np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(*graph))[0])
    return order
