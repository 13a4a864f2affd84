"""Reads a user's matrix: NumPy's .npy and .npz, SciPy's sparse .npz, Matrix Market, or a table."""

from __future__ import annotations

import io
import math
import re
import zipfile
from itertools import dropwhile
from pathlib import Path

import numpy as np

from torchsketch._core import HostArray, first_index, require_memory
from torchsketch.graph.io import LineError, is_number, numbered, read_lines, split_table


def _require_room(shape: tuple[int, ...]) -> None:
    require_memory(16 * math.prod(shape), f"a dense matrix of shape {shape}", "use a smaller one")


def _from_archive(path: Path) -> HostArray:
    import scipy.sparse

    with np.load(path) as archive:
        if "format" not in archive.files:
            if len(archive.files) != 1:
                raise ValueError(f"it holds the arrays {archive.files}; save one with numpy.save")
            return archive[archive.files[0]]
    A = scipy.sparse.load_npz(path)
    _require_room(A.shape)
    return A.toarray()


def _from_matrix_market(text: str) -> HostArray:
    import scipy.io

    _require_room(scipy.io.mminfo(io.StringIO(text))[:2])
    A = scipy.io.mmread(io.StringIO(text))
    return A.toarray() if hasattr(A, "toarray") else A


def _from_table(lines: list[str]) -> HostArray:
    """Leading comments, and leading rows without any number, are titles and headers."""
    rows = dropwhile(lambda row: re.match(r"[#%](?![A-Z/0]+[!?]|N/A)", row[1]), numbered(lines, ()))
    table = split_table(list(rows))
    while table and not any(is_number(x) or x.lower() in ("nan", "inf") for x in table[0][1]):
        table.pop(0)
    for line, fields in table:
        if wrong := [x for x in fields if not is_number(x)]:
            raise LineError(line, f"{wrong[0]!r:.30} is not a finite number; keep only the matrix")
        if len(fields) != len(table[0][1]):
            count = f"{len(fields)} entries, but line {table[0][0]} has {len(table[0][1])}"
            raise LineError(line, f"it has {count}")
    entries = [field for _, fields in table for field in fields]
    if any("," in x for x in entries) and any("." in x for x in entries):
        raise ValueError("its numbers have both commas and points; save them without separators")
    return np.array([[float(x.replace(",", ".")) for x in fields] for _, fields in table])


def _read(path: Path) -> HostArray:
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        return np.load(path, mmap_mode="r")
    if path.suffix.lower() == ".npz":
        return _from_archive(path)
    lines = read_lines(path, None)
    if lines[0].lower().startswith("%%matrixmarket"):
        return _from_matrix_market("\n".join(lines) + "\n")
    return _from_table(lines)


def read_matrix(path: Path) -> HostArray:
    """A finite array (..., m, n). Raises ValueError, MemoryError or OSError."""
    try:
        A = _read(path)
        if A.dtype.kind not in "biufc" or A.ndim < 2 or not A.size:
            raise ValueError(f"it holds no matrix of numbers, but {A.dtype} of shape {A.shape}")
        _require_room(A.shape)
        if not np.isfinite(A).all():
            raise ValueError(f"its entry {first_index(~np.isfinite(A))} is not finite")
    except (ValueError, EOFError, KeyError, OverflowError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path}: {error}") from error
    return np.array(A)
