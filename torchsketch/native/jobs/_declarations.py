"""Reads the enums and structs of the kernels' headers, so that each is declared only there."""

from __future__ import annotations

import functools
import re
import struct
from pathlib import Path
from types import SimpleNamespace

_FORMATS = {"long long": "q", "unsigned long long": "Q", "double": "d"}


def kernel_folder() -> Path:
    """Return the folder of sources: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).parents[2]
    return package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"


@functools.cache
def _code(file: str) -> str:
    return re.sub(r"//.*", "", (kernel_folder() / file).read_text(encoding="utf-8"))


def _members(file: str, name: str) -> str:
    return re.findall(rf"(?:enum|struct) {name} {{(.*?)}}", _code(file), re.DOTALL)[0]


def declared_enum(file: str, name: str) -> SimpleNamespace:
    """Return the values of an enum that counts from 0, with kLongSide under the name LONG_SIDE."""
    names = [x.strip() for x in _members(file, name).split(",") if x.strip() and "=" not in x]
    words = [re.sub(r"(?<=[a-z])(?=[A-Z])", "_", x[1:]).upper() for x in names]
    return SimpleNamespace(**{word: value for value, word in enumerate(words)})


def _format(file: str, name: str, lengths: dict[str, int], before: str = "}") -> str:
    letters = ""
    for declaration in _members(file, name).partition(before)[0].split(";")[:-1]:
        kind, fields = re.findall(r"((?:unsigned )?long long|(?!const)\b\w+)(.*)", declaration)[0]
        for field in fields.split(","):
            letter = "Q" if "*" in field else _FORMATS.get(kind) or _format(file, kind, lengths)
            letters += letter * lengths.get("".join(re.findall(r"\[(\w+)\]", field)), 1)
    return letters


def declared_struct(file: str, name: str, before: str = "}", **lengths: int) -> struct.Struct:
    """Return what packs a struct of 8-byte numbers, pointers, and such structs of the same file.

    It ends `before` the declaration of that name, if one is given. `lengths` gives the constants
    that are the lengths of its arrays.
    """
    return struct.Struct(_format(file, name, lengths, before))
