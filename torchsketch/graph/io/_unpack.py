"""The first step of reading a file: its bytes, out of any compression and archive."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from torchsketch.graph.io._messages import listed

# By default a file may unpack to this many times its size, between these bounds. Edge lists shrink
# by 3 to 10 times, and a file that passes the limit has then cost seconds.
_MOST_GROWTH, _LEAST_LIMIT, _LARGEST_LIMIT = 200, 2**28, 2**31
_CHUNK = 2**22

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_DAMAGE = (
    *(OSError, EOFError, OverflowError, RuntimeError, ValueError, IndexError),
    *(lzma.LZMAError, zlib.error, zipfile.BadZipFile, tarfile.TarError),
)
_NOTES = re.compile(r"\.|(readme|licen[sc]e|citation|meta)\b", re.IGNORECASE)


class _RefusalError(ValueError):
    """One of ours, where the standard library's ValueError means damage."""


class Limits(NamedTuple):
    """The arguments of `read_graph` that have these names."""

    max_bytes: int | None = None
    max_line_bytes: int = 2**26
    max_nesting: int = 8

    def for_file_of(self, size: int) -> Limits:
        usual = min(max(_MOST_GROWTH * size, _LEAST_LIMIT), _LARGEST_LIMIT)
        return self if self.max_bytes else self._replace(max_bytes=usual)

    def require_size(self, size: int) -> None:
        if size > (limit := self.max_bytes or _LARGEST_LIMIT):
            raise _RefusalError(
                f"it holds more than {limit:,} bytes; if that is right, raise max_bytes="
            )


class Unpacked(NamedTuple):
    data: bytes
    #: The file's name, and then that of each file taken out of it.
    names: tuple[str, ...]
    limits: Limits

    def has_suffix(self, *suffixes: str) -> bool:
        return any(
            x.lower() in suffixes for name in self.names for x in PurePosixPath(name).suffixes
        )


def _read_within(stream: Any, limits: Limits) -> bytes:
    whole = io.BytesIO()  # It hands over its bytes without a copy.
    while chunk := stream.read(_CHUNK):
        limits.require_size(whole.tell() + len(chunk))
        whole.write(chunk)
    return whole.getvalue()


@contextmanager
def unpacking() -> Iterator[None]:
    try:
        yield
    except _RefusalError:
        raise
    except _DAMAGE as error:
        raise _RefusalError(f"its compression is damaged or cut short ({error})") from error


def _member(names: list[str]) -> str:
    """Return the only file beside any notes, KONECT's out.NAME, or SuiteSparse's NAME/NAME.mtx."""
    paths = {name: PurePosixPath(name) for name in names if not name.startswith("__MACOSX")}
    if "[Content_Types].xml" in paths or "content.xml" in paths:
        raise _RefusalError("it is a workbook, which is not read; save one sheet as CSV")
    if any(x.name == "data.pkl" for x in paths.values()):
        raise _RefusalError("it is a pickle of torch's, which is never loaded; use numpy.save")
    for chosen in (
        list(paths),
        [name for name, x in paths.items() if not _NOTES.match(x.name)],
        [name for name, x in paths.items() if x.name.startswith("out.")],
        [name for name, x in paths.items() if x.name == f"{x.parent.name}.mtx"],
    ):
        if len(chosen) == 1:
            return chosen[0]
    raise _RefusalError(f"it is an archive of {listed(list(paths))}; take out the one to read")


def zipped_arrays(data: bytes, limits: Limits) -> dict[str, bytes]:
    """Return the members of an .npz file."""
    with unpacking(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        # No member gives more than it declares.
        limits.require_size(sum(x.file_size for x in archive.infolist()))
        return {x.filename[:-4]: _read_within(archive.open(x), limits) for x in archive.infolist()}


def _one_layer(data: bytes, limits: Limits) -> tuple[bytes, str] | None:
    """Return what is inside and its name, if it has one."""
    if opener := next((f for magic, f in _COMPRESSIONS.items() if data.startswith(magic)), None):
        with opener(io.BytesIO(data)) as stream:
            return _read_within(stream, limits), ""
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = [x for x in archive.namelist() if not x.endswith("/")]
            if len(names) > 1 and all(x.endswith(".npy") for x in names):
                return None
            limits.require_size(archive.getinfo(name := _member(names)).file_size)
            return _read_within(archive.open(name), limits), name
    if data[257:263] in (b"ustar\0", b"ustar "):
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tape:
            files, end = {}, 0
            for member in tape:
                if member.offset < end:  # A negative size would lead round in a circle.
                    raise tarfile.TarError("its members overlap")
                files[member.name], end = member, member.offset_data
            name = _member([name for name, x in files.items() if x.isfile()])
            limits.require_size(files[name].size)
            return _read_within(tape.extractfile(files[name]), limits), name
    return None


def unpack(path: Path, limits: Limits) -> Unpacked:
    """Return the data unpacked. An .npz file of several arrays stays as it is."""
    with path.open("rb") as file:
        limits.require_size(path.stat().st_size)
        data = file.read() if path.is_file() else _read_within(file, limits)
    names, limits = [path.name], limits.for_file_of(len(data))
    for _ in range(limits.max_nesting + 1):
        with unpacking():
            inside = _one_layer(data, limits)
        if inside is None:
            return Unpacked(data, tuple(filter(None, names)), limits)
        data = inside[0]
        names.append(inside[1])
    raise _RefusalError(
        f"it is packed more than {limits.max_nesting} times; if that is right, raise max_nesting="
    )
