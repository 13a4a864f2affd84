"""The options of `torchsketch bench`, and the cases that they select."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from torchsketch.bench import (
    NAMES,
    SUITES,
    TASKS,
    Case,
    case_of_shape,
    in_dtypes,
    ranks_to_try,
    read_matrix,
)
from torchsketch.graph.io import read_graph

_DTYPES = ("float32", "float64", "complex64", "complex128")
_COUNT = r"[1-9]\d{0,11}"


def _list_of(pattern: str, expected: str) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        values = [value.strip().lower() for value in text.split(",")]
        if wrong := [x for x in values if not re.fullmatch(pattern, x)]:
            raise argparse.ArgumentTypeError(f"{wrong[0]!r} is not {expected}")
        return values

    return parse


def _seconds(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds")
    return float(text)


def add_options(parser: argparse.ArgumentParser) -> None:
    def listed(flag: str, pattern: str, expected: str, purpose: str) -> None:
        kind, text = _list_of(pattern, expected), f"{purpose}; each is {expected}"
        parser.add_argument(flag, type=kind, metavar="A,B", action="extend", help=text)

    def one_of(flag: str, names: Sequence[str], purpose: str, suffix: str = "") -> None:
        listed(flag, "|".join(names) + suffix, f"one of {', '.join(names)}", purpose)

    suite = parser.add_mutually_exclusive_group().add_argument
    flag: dict[str, Any] = {"dest": "suite", "action": "store_const", "default": "standard"}
    suite("--quick", const="quick", help="a few small cases, timed briefly", **flag)
    suite("--sweep", const="sweep", help="hundreds of shapes, batches and ranks", **flag)
    one_of("--tasks", TASKS, "what to time")
    listed("--shapes", f"{_COUNT}x{_COUNT}", "a shape such as 16x8", "in place of the suite's")
    listed("--batches", _COUNT, "a positive number", "batch sizes")
    listed("--ranks", f"{_COUNT}|half|full", "a positive number, half or full", "of the matrices")
    one_of("--dtypes", _DTYPES, "in place of each case's own")
    one_of(
        "--devices", NAMES, "default: all; add :N for another GPU", r"|(torch-cuda|cupy):\d{1,2}"
    )
    add = parser.add_argument
    add(
        "--gpu",
        action="store_true",
        help="put the doctor's checks, the timings and the cost model's jobs in one file, for the "
        "GPUs alone (default --out: torchsketch-gpu)",
    )
    add("--matrix", type=Path, metavar="FILE", help="your own: .npy, .npz, .mat, .mtx or CSV")
    add("--graph", type=Path, metavar="FILE", help="your own, as for `torchsketch resistance`")
    add("--max-bytes", type=int, metavar="N", help="the most that those files may unpack to")
    add("--seconds", type=_seconds, help="to race for in each case (default: 1; with --quick, 0.1)")
    add("--out", type=Path, metavar="DIR", help="write results.json, results.csv and report.html")


def _with_ranks(case: Case, given: list[str] | None) -> Iterator[Case]:
    size = min(case.rows, case.columns)
    for text in given or []:
        rank = {"full": size, "half": max(size // 2, 1)}.get(text) or int(text)
        if rank > size:
            raise ValueError(
                f"--ranks has {rank}, but a {case.rows}x{case.columns} matrix has less"
            )
        yield replace(case, rank=None if rank == size and case.task != "low-rank" else rank)
    if not given and case.task == "low-rank" and case.rank is None:
        yield from (replace(case, rank=rank) for rank in ranks_to_try(case.rows, case.columns))
    elif not given:
        yield case


def _of_shapes(options: argparse.Namespace) -> Iterator[Case]:
    for task, shape in product(options.tasks or TASKS[:3], options.shapes or []):
        yield case_of_shape(task, *map(int, shape.split("x")))


def _of_matrix_file(options: argparse.Namespace) -> Iterator[Case]:
    A = read_matrix(options.matrix, options.max_bytes)
    dtype = A.dtype.name if A.dtype.name in _DTYPES else np.result_type(A, np.float64).name
    if A.dtype.kind == "c" and any("float" in name for name in options.dtypes or []):
        raise ValueError(f"{options.matrix} is complex, but --dtypes has a real dtype")
    for task in (x for x in options.tasks or TASKS if x != "resistance"):
        (*batch, m, n), name = A.shape, options.matrix.name
        case = Case(task, math.prod(batch), m, n, None, dtype, name, A)
        yield from _with_ranks(case, options.ranks if task == "low-rank" else None)


def chosen_cases(options: argparse.Namespace) -> list[Case]:
    own, cases = options.shapes or options.matrix or options.graph, list[Case]()
    for case in _of_shapes(options) if own else SUITES[options.suite]:
        if case.task == "resistance":
            cases.append(case)
            continue
        for batch in options.batches or [case.batch]:
            cases += _with_ranks(replace(case, batch=int(batch)), options.ranks)
    if options.matrix:
        cases += _of_matrix_file(options)
    if options.graph:
        g = read_graph(options.graph, max_bytes=options.max_bytes)
        if not g.num_edges:
            raise ValueError(f"{options.graph}: it has no edges")
        cases.append(
            Case("resistance", 1, g.num_edges, g.num_nodes, None, "float64", options.graph.name, g)
        )
    cases = [case for case in dict.fromkeys(cases) if case.task in (options.tasks or TASKS)]
    if not cases:
        raise ValueError("these options select no case; leave out --tasks")
    return in_dtypes(cases, options.dtypes) if options.dtypes else cases
