"""NumPy's, SciPy's and MATLAB's binary files. Nothing is ever unpickled."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zlib
from typing import Any

import numpy as np

from torchsketch._core import HostArray
from torchsketch.graph.io._columns import choose_columns
from torchsketch.graph.io._counted import most_nodes
from torchsketch.graph.io._listing import Listing, Request
from torchsketch.graph.io._matrices import adjacency_listing, is_like_adjacency
from torchsketch.graph.io._messages import by_library, listed
from torchsketch.graph.io._spellings import numbered_integers, numbered_names
from torchsketch.graph.io._unpack import Unpacked, unpacking, zipped_arrays
from torchsketch.graph.structure import Decision

_MAT_HEADER, _MAT_COMPRESSED = 128, 15


def array_format(file: Unpacked) -> str | None:
    starts = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"MATLAB 5": "mat"}
    return next((name for start, name in starts.items() if file.data.startswith(start)), None)


def _from_npy(data: bytes) -> HostArray:
    stream, formats = io.BytesIO(data), np.lib.format
    with by_library("NumPy data"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about headers from Python 2
        is_first = formats.read_magic(stream) == (1, 0)
        shape, _, dtype = (
            formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        )(stream)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which are never loaded; save numbers or strings"
        )
    if math.prod(max(x, 1) for x in shape) * max(dtype.itemsize, 1) > len(data) and 0 not in shape:
        raise ValueError(f"it is cut short: too small for an array of shape {shape}")
    with by_library("NumPy data"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.load(io.BytesIO(data), allow_pickle=False)


def _from_npz(file: Unpacked) -> Any:
    import scipy.sparse

    arrays = {name: _from_npy(x) for name, x in zipped_arrays(file.data, file.limits).items()}
    if "format" not in arrays:
        raise ValueError(f"it holds the arrays {listed(list(arrays))}; save one with numpy.save")
    with by_library("sparse matrix data"):
        return scipy.sparse.load_npz(io.BytesIO(file.data))


def _require_size_of_mat(file: Unpacked) -> None:
    """Raise if the variables of a .mat file would inflate beyond the limit, which SciPy lacks."""
    data, offset, total = file.data, _MAT_HEADER, 0
    while offset + 8 <= len(data):
        kind, length = struct.unpack_from("<2I" if data[126:128] == b"IM" else ">2I", data, offset)
        inflater, offset = zlib.decompressobj(), offset + 8 + length
        for start in range(
            offset - length, min(offset, len(data)) * (kind == _MAT_COMPRESSED), 2**14
        ):
            with unpacking():
                total += len(inflater.decompress(data[start : min(start + 2**14, offset)]))
            file.limits.require_size(total)


def _from_mat(file: Unpacked) -> Any:
    """Return the file's only matrix, the one called A, or SuiteSparse's Problem.A."""
    import scipy.io

    _require_size_of_mat(file)
    with by_library("MATLAB data"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        variables = {
            k: x for k, x in scipy.io.loadmat(io.BytesIO(file.data)).items() if k[:2] != "__"
        }
        if "A" in (getattr(getattr(variables.get("Problem"), "dtype", None), "names", None) or ()):
            return variables["Problem"]["A"][0, 0]
    matrices = [
        x
        for x in variables.values()
        if hasattr(x, "shape") and math.prod(x.shape) > 1 and x.dtype.kind in "biufc"
    ]
    if len(matrices) != 1 and "A" not in variables:
        raise ValueError(
            f"it holds the variables {listed(list(variables))}; save one, or call it A"
        )
    return matrices[0] if len(matrices) == 1 else variables["A"]


def stored_array(file: Unpacked) -> Any:
    """Return a NumPy array or a sparse one of SciPy's."""
    kind = array_format(file)
    A = (
        _from_npy(file.data)
        if kind == "npy"
        else _from_npz(file)
        if kind == "npz"
        else _from_mat(file)
    )
    if not isinstance(A, np.ndarray):
        with by_library("sparse matrix data"):  # A wrong index would be used unchecked.
            getattr(A, "check_format", lambda: None)()
            return A.tocoo()
    return A


def _edge_array(A: HostArray, kind: str, request: Request) -> Listing:
    """Return the listing of rows of edges, of PyG's two rows of nodes, or of named records."""
    names = A.dtype.names
    if (
        A.ndim != (1 if names else 2)
        or A.dtype.kind not in ("V" if names else "iufU")
        or 0 in A.shape
    ):
        raise ValueError(f"it holds neither a matrix nor edges, but {A.dtype} of shape {A.shape}")
    values = [A[x] for x in names] if names else list(A if len(A) == 2 and A.shape[1] > 3 else A.T)
    if any(x.ndim != 1 or x.dtype.kind not in "biufU" for x in values):
        raise ValueError(f"its fields must be numbers or strings, but are {A.dtype}")
    if A.shape == (2, 3) and not request.names_columns:
        request.doubts.append(
            "it was read as two weighted edges, and not as PyG's edge_index; weight=2 settles it"
        )
    columns = choose_columns(names, [x.dtype.kind != "U" or not names for x in values], request)
    ends = np.stack([values[columns.source], values[columns.target]], axis=1)
    if ends.dtype.kind == "U":
        labels, numbers = numbered_names(ends.ravel().tolist(), request.doubts)
    elif np.all(np.abs(ends) < (2**53 if ends.dtype.kind == "f" else 2**62)) and np.all(
        ends == np.floor(ends)
    ):
        labels, numbers = numbered_integers(ends.astype(np.int64))
    else:
        raise ValueError(
            f"it is no square matrix, and its columns {columns.source} and {columns.target} "
            "are no whole node numbers"
        )
    weights = None if columns.weight is None else values[columns.weight].astype(float)
    return Listing(labels, numbers.reshape(-1, 2), weights, columns.decision(kind))


def array_listing(file: Unpacked, request: Request, format: str) -> Listing:
    """Return an array's listing. A square is an adjacency matrix, unless it is very small."""
    A, kind = stored_array(file), array_format(file) or ""
    is_square = A.ndim == 2 and A.shape[0] == A.shape[1] and A.dtype.kind != "U"
    if isinstance(A, np.ndarray) and format != "matrix":
        if not is_square or format == "edges" or request.names_columns:
            return _edge_array(A, kind, request)
        if 2 <= len(A) <= 3 and A.dtype.kind in "iuf" and not is_like_adjacency(A):
            is_list = bool(np.all(A[:, :2] == np.floor(A[:, :2])))
            taken_for = "a list of edges" if is_list else "an adjacency matrix"
            request.doubts.append(
                f"it was read as {taken_for}; format='matrix' or format='edges' settles it"
            )
            if is_list:
                return _edge_array(A, kind, request)
    if max(A.shape, default=0) > most_nodes(len(file.data)):
        raise ValueError(f"it claims {max(A.shape):,} nodes, far more than it has entries for")
    listing = adjacency_listing(A, Decision(kind), request)
    return listing._replace(labels=range(1, A.shape[0] + 1)) if kind == "mat" else listing
