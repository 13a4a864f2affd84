"""What a run records, and its file format. docs/benchmarking.md describes the fields."""

from __future__ import annotations

import contextlib
import datetime
import json
import math
import os
import platform
import typing
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import torchsketch
from torchsketch._core import memory_budget
from torchsketch.bench._platforms import installed_versions
from torchsketch.native import instruction_set, thread_count

FORMAT, VERSION = "torchsketch-bench", 1
#: A file has these fields only where they have a value. A reader that lacks them still opens it.
_OPTIONAL = "unreliable", "attempts", "derived_seconds", "doctor", "healthy"


@dataclass
class Row:
    """One contender on one case and platform."""

    case: str
    task: str
    batch: int
    rows: int
    columns: int
    rank: int | None
    dtype: str
    source: str | None
    platform: str
    contender: str
    kernel: str | None = None
    sketched: bool = False
    status: str = "ok"
    reason: str | None = None
    seconds: float | None = None
    spread_seconds: float | None = None
    samples: int | None = None
    first_call_seconds: float | None = None
    peak_bytes: int | None = None
    error: float | None = None
    ratio: float | None = None
    peer: str | None = None
    unreliable: str | None = None
    attempts: int | None = None
    derived_seconds: float | None = None


def _written(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {name: x for name, x in pairs if x is not None or name not in _OPTIONAL}


def _processor() -> str:
    with contextlib.suppress(OSError, IndexError):
        return (
            Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip(" \t:")
        )
    return platform.processor() or platform.machine()


@dataclass
class Results:
    started: str
    hardware: dict[str, Any]
    versions: dict[str, Any]
    #: The reason for each platform that could not be used.
    absent: dict[str, Any]
    complete: bool = False
    rows: list[Row] = field(default_factory=list)
    #: What `torchsketch doctor` printed, and whether all its checks passed.
    doctor: str | None = None
    healthy: bool | None = None

    @classmethod
    def starting_now(cls, devices: dict[str, str], absent: dict[str, str]) -> Results:
        hardware = {
            "processor": _processor(),
            "cores": os.cpu_count(),
            "threads": thread_count(),
            "instruction_set": instruction_set(),
            "memory_bytes": 2 * memory_budget(),
            "system": f"{platform.system()} {platform.machine()}",
            **devices,
        }
        ours = {"torchsketch": torchsketch.__version__, "python": platform.python_version()}
        now = datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds")
        return cls(now, hardware, {**ours, **installed_versions()}, absent)

    def to_json(self) -> str:
        content = {"format": FORMAT, "version": VERSION, **asdict(self, dict_factory=_written)}
        return json.dumps(content, indent=1, allow_nan=False) + "\n"


def _fits(value: Any, hint: Any) -> bool:
    kinds = (dict,) if typing.get_origin(hint) is dict else typing.get_args(hint) or (hint,)
    if type(value) in (int, float):
        return (type(value) in kinds or float in kinds) and 0 <= value < math.inf
    return type(value) in kinds


def _checked(kind: type, given: Any, where: str) -> dict[str, Any]:
    hints, names = typing.get_type_hints(kind), [x.name for x in fields(kind)]
    for name in names:
        if not isinstance(given, dict) or name not in (*given, *_OPTIONAL):
            raise ValueError(f"{where} has no {name!r}")
        value = given.get(name)
        if not (type(value) is list if hints[name] == list[Row] else _fits(value, hints[name])):
            raise ValueError(f"{name!r} of {where} cannot be {value!r:.40}")
    return {name: given.get(name) for name in names}


def read_results(path: Path) -> Results:
    """From a results.json of any release so far, or its folder. Raises ValueError or OSError."""
    path = path / "results.json" if path.is_dir() else path
    try:
        content = json.loads(path.read_bytes())
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise ValueError("it was not written by `torchsketch bench`")
        if content.get("version") != VERSION:
            raise ValueError(
                f"it has format version {content.get('version')!r:.20}, but this release reads "
                f"only up to {VERSION}; upgrade torchsketch"
            )
        given = _checked(Results, content, "the file")
        rows = [Row(**_checked(Row, x, f"row {i}")) for i, x in enumerate(given.pop("rows"), 1)]
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"{path}: it is not a whole JSON file ({error})") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return Results(**given, rows=rows)
