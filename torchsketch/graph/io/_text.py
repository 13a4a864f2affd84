"""The end of the first step: bytes in any encoding, with any line ends, as numbered lines."""

from __future__ import annotations

import codecs
from collections.abc import Iterator
from typing import NamedTuple

from torchsketch.graph.io._messages import LineError
from torchsketch.graph.io._unpack import Unpacked

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHUNK = 2**16


class Text(NamedTuple):
    #: In UTF-8. A line feed ends every line.
    data: bytes

    def offset_after(self, line: int) -> int:
        offset = 0
        for _ in range(line):
            offset = self.data.find(b"\n", offset) + 1 or len(self.data)
        return offset

    def lines(self, after: int = 0) -> Iterator[tuple[int, str]]:
        offset, data = self.offset_after(after), self.data
        while offset < len(data):
            end = data.index(b"\n", min(offset + _CHUNK, len(data) - 1))
            some = data[offset:end].decode().split("\n")
            yield from enumerate(some, after + 1)
            offset, after = end + 1, after + len(some)

    def filled(self, comments: tuple[str, ...] = (), after: int = 0) -> Iterator[tuple[int, str]]:
        """Yield the lines that are neither blank nor comments."""
        for number, line in self.lines(after):
            if (bare := line.strip()) and not bare.startswith(comments):
                yield number, line

    def last_lines(self) -> list[str]:
        start = self.data.rfind(b"\n", 0, max(len(self.data) - _CHUNK, 0)) + 1
        return self.data[start:].decode().split("\n")


def _encoding_of(data: bytes) -> str:
    """Return the encoding by its mark, or by its zero bytes, as delimiters are ASCII."""
    if marked := next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None):
        return marked
    start = data[:1024]
    zeros = [start[k::4].count(0) for k in range(4)]
    if 0 not in start[:2] and sum(zeros) <= 1 + len(start) // 64:
        return "utf-8"
    if (
        len(start) >= 8
        and len(start) // 4 in (zeros[0], zeros[3])
        and min(zeros[1:3]) > len(start) // 8
    ):
        return "utf-32-le" if zeros[3] > zeros[0] else "utf-32-be"
    return "utf-16-le" if zeros[1] + zeros[3] > zeros[0] + zeros[2] else "utf-16-be"


def beginning(data: bytes) -> str:
    """Return enough of the text to tell formats apart, whatever the encoding."""
    return data[:4096].decode(_encoding_of(data), "replace").lstrip("\ufeff")


def _in_utf8(data: bytes, encoding: str) -> bytes:
    if encoding == "utf-8" and data.isascii():
        return data
    try:
        return data.decode(encoding).lstrip("\ufeff").encode()
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        cause = (
            f"it is not {encoding} text; name its encoding=, such as cp1252, or save it as UTF-8"
        )
        raise LineError(line, cause) from error
    except LookupError as error:
        raise ValueError(str(error)) from error


def decode(file: Unpacked, encoding: str | None) -> Text:
    data = _in_utf8(file.data, encoding or _encoding_of(file.data)).rstrip(b"\x1a")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data if data.endswith(b"\n") else data + b"\n"
    if (zero := data.find(b"\0")) >= 0:
        raise LineError(data.count(b"\n", 0, zero) + 1, "it has a zero byte, and so is no text")
    offset, longest = 0, file.limits.max_line_bytes
    while offset < len(data):
        if (end := data.rfind(b"\n", offset, offset + longest + 1)) < 0:
            cause = f"it is longer than {longest:,} bytes; if that is right, raise max_line_bytes="
            raise LineError(data.count(b"\n", 0, offset) + 1, cause)
        offset = end + 1
    return Text(data)
