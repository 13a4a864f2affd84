"""From a file's bytes to numbered lines and their fields, however it was saved."""

from __future__ import annotations

import bz2
import codecs
import csv
import gzip
import io
import lzma
import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class LineError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def _unzip(data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [
            x for x in archive.namelist() if not x.endswith("/") and not x.startswith("__MACOSX")
        ]
        if len(names) != 1:
            raise ValueError(f"it is an archive or workbook of {len(names)} files; save one as CSV")
        return archive.read(names[0])


_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"\xfd7zXZ": lzma.decompress,
    **{b"BZh%d1AY" % level: bz2.decompress for level in range(1, 10)},
    b"PK\x03\x04": _unzip,
}


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """The lines without their ends, whichever kind those are."""
    data = path.read_bytes()
    try:
        data = next((f(data) for magic, f in _COMPRESSIONS.items() if data.startswith(magic)), data)
    except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"its compression is damaged or cut short ({error})") from error
    if encoding is None:
        unmarked = (
            "utf-16-le" if data[1:2] == b"\0" else "utf-16-be" if data[:1] == b"\0" else "utf-8"
        )
        encoding = next(
            (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), unmarked
        )
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        cause = f"it is not {encoding} text; name its encoding, such as cp1252, or save it as UTF-8"
        raise LineError(data.count(b"\n", 0, error.start) + 1, cause) from error
    except LookupError as error:
        raise ValueError(str(error)) from error
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def numbered(lines: list[str], comments: tuple[str, ...]) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor comments."""
    for number, line in enumerate(lines, 1):
        if (bare := line.strip()) and not bare.startswith(comments):
            yield number, line


def split_table(rows: list[tuple[int, str]]) -> list[tuple[int, list[str]]]:
    """The fields of each row that has any. The last rows tell what separates them."""
    sample = [re.sub(r'"[^"]*"', "", line).strip() for _, line in rows[len(rows) // 2 :][-50:]]
    mark = next((x for x in "\t;|," if 2 * sum(x in line for line in sample) > len(sample)), " ")
    if mark == "," and all(re.fullmatch(r"[^\s,]+ +[^\s,]+ +\d+(,\d+)?", x) for x in sample):
        mark = " "
    table = []
    for number, line in rows:
        if '"' in line:
            try:
                fields = next(csv.reader([line.strip(" ")], delimiter=mark, skipinitialspace=True))
            except csv.Error as error:
                raise LineError(number, str(error)) from error
        else:
            fields = line.split() if mark == " " else line.split(mark)
        if mark == "\t" and len(mixed := line.split()) > len(fields) and all(map(is_number, mixed)):
            fields = mixed  # numbers parted by spaces as well as by tabs
        if mark != " ":
            fields = [field.strip() for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        if fields:
            table.append((number, fields))
    return table


def is_number(field: str) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", field))


def parse_weight(line: int, field: str, decimal_commas: bool = False) -> float:
    try:
        value = float(field.replace(",", ".") if decimal_commas else field)
    except ValueError:
        raise LineError(line, f"the weight {field!r} is not a plain number") from None
    if not math.isfinite(value):
        raise LineError(line, f"the weight {field!r} is not finite")
    return value


def parse_count(line: int, field: str, what: str, least: int, most: int) -> int:
    if not (field.isdecimal() and len(field) < 19 and least <= int(field) <= most):
        raise LineError(
            line, f"{what} is {field!r:.30}, but must be a whole number from {least} to {most}"
        )
    return int(field)
