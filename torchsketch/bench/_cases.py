"""The case definitions, shared by `torchsketch bench` and the pytest-benchmark suite."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

DECOMPOSITIONS = ("svd", "eigh", "qr", "null-vector", "nearest-orthogonal")
TASKS = ("pinv", "lstsq", "backward", "low-rank", "resistance", "by-hand", *DECOMPOSITIONS)
# The condition number of a "low-rank" case. Its ranks then span errors from 0.6 to 1e-5.
_DECAY = 1e6


@dataclass(frozen=True)
class Case:
    """A task on `batch` random matrices, of full rank unless `rank` is given.

    They are Gaussian, or with a `condition` have singular values in geometric steps. For
    "low-rank" those decay through all ranks, and `rank` is that of the sketch.

    For "resistance", the shape is that of a grid graph. A user's own matrices or graph are in
    `data`, and their file's name in `source`.
    """

    task: str
    batch: int
    rows: int
    columns: int
    rank: int | None = None
    dtype: str = "float32"
    source: str | None = None
    data: Any = field(default=None, compare=False, repr=False)
    condition: float | None = None

    @property
    def label(self) -> str:
        shape = f"{self.batch} x {self.rows}x{self.columns}"
        if self.task == "resistance":
            shape = "" if self.source else f"grid {self.rows}x{self.columns}"
        rank = "" if self.rank is None else f"rank {self.rank}"
        condition = "" if self.condition is None else f"condition {self.condition:g}"
        return " ".join(filter(None, [self.task, self.source, shape, rank, condition, self.dtype]))


def _cases(task: str, batch: int, shapes: str, *, half_rank: bool = False) -> list[Case]:
    sizes = [[int(size) for size in shape.split("x")] for shape in shapes.split()]
    return [Case(task, batch, m, n, min(m, n) // 2 if half_rank else None) for m, n in sizes]


def in_dtypes(cases: Iterable[Case], dtypes: Sequence[str]) -> list[Case]:
    return list(dict.fromkeys(replace(case, dtype=dtype) for case in cases for dtype in dtypes))


def ranks_to_try(rows: int, columns: int) -> list[int]:
    """They span the rank at which sketching stops paying."""
    size = min(rows, columns)
    return sorted({max(size * k // 32, 1) for k in (1, 4, 8, 16, 28)})


def usual_batch(rows: int, columns: int) -> int:
    return min(max(2**20 // (rows * columns), 1), 4096)


def case_of_shape(task: str, rows: int, columns: int) -> Case:
    batch = 1 if task == "resistance" else usual_batch(rows, columns)
    return Case(task, batch, rows, columns, condition=_DECAY if task == "low-rank" else None)


def _by_rank(rows: int, columns: int, step: int = 1) -> list[Case]:
    return [
        Case("low-rank", 1, rows, columns, rank, "float64", condition=_DECAY)
        for rank in ranks_to_try(rows, columns)[::step]
    ]


def _decompositions(batch: int, shapes: str) -> list[Case]:
    return [case for task in DECOMPOSITIONS for case in _cases(task, batch, shapes)]


def _by_hand(batch: int, shapes: str) -> list[Case]:
    """Where the formulas are about right, and where the normal equations are not."""
    return [replace(x, condition=c) for x in _cases("by-hand", batch, shapes) for c in (1e1, 1e4)]


EXACT = [
    *_cases("pinv", 8192, "2x2 3x3 8x1 5x7 8x8"),
    *_cases("pinv", 4096, "16x3 11x13 16x16"),
    *_cases("pinv", 512, "25x25 32x32 64x16 17x63"),
    *_cases("pinv", 256, "128x64"),
    *_cases("pinv", 16, "512x256"),
    *_cases("pinv", 1, "4096x512 6x7"),
    *_cases("pinv", 4096, "4x4 8x8 16x16", half_rank=True),
    *_cases("pinv", 512, "32x32", half_rank=True),
    *_cases("pinv", 128, "128x64", half_rank=True),
    *_cases("pinv", 16, "512x256", half_rank=True),
    *_cases("pinv", 1, "4096x512 1024x1024", half_rank=True),
    *_cases("backward", 8192, "2x2 3x3 8x8"),
    *_cases("backward", 4096, "9x15 16x16"),
    *_cases("lstsq", 4096, "3x2 8x8 4x16 16x16"),
    *_cases("lstsq", 256, "128x64"),
    *_cases("lstsq", 1, "6x7 64x64 512x256 4096x512 100000x10"),
]
BY_HAND = [
    *_by_hand(2000, "200x6"),
    *_by_hand(64, "1024x32 32x1024"),
    *_by_hand(1, "100000x10 10000x100 4096x512 256x256"),
]
LOW_RANK = Case("low-rank", 1, 4000, 2000, 50, "float64")
TALL = [
    Case("lstsq", 1, m, n, None, "float64")
    for m, n in [(50_000, 128), (40_000, 256), (20_000, 640)]
]


def _sweep() -> list[Case]:
    """Both sides of each boundary between paths, at batches from 1 to as many as are quick."""
    shapes = """2x2 3x5 8x8 6x16 16x16 24x24 25x25 16x37 38x16 128x4 129x4 32x32 64x16 48x48 64x128
        1000x3 2000x32 128x128 256x256 257x257 300x1700 600x300 512x512 1024x1024 1025x1025
        4096x2048"""
    cases = []
    for task in ("pinv", "lstsq"):
        for case in _cases(task, 1, shapes):
            m, n = case.rows, case.columns
            most = 100_000 if m * n < 16 else min(4096, 2**18 // (m * n))
            for batch in sorted({1, min(20, most), most} - {0}):
                cases += [replace(case, batch=batch, rank=r) for r in (None, min(m, n) // 2)]
    return in_dtypes(cases, ("float32", "float64"))


SUITES = {
    "quick": [
        *_cases("pinv", 2048, "3x3 8x8"),
        *_cases("pinv", 512, "16x16"),
        *_cases("pinv", 128, "32x32"),
        *_cases("pinv", 16, "128x64"),
        *_cases("pinv", 1, "512x256"),
        *_cases("pinv", 512, "16x16", half_rank=True),
        *_cases("lstsq", 1024, "8x4 24x10"),
        *_cases("lstsq", 16, "128x64"),
        *_by_hand(64, "200x6"),
        *_cases("backward", 512, "4x4 16x16"),
        *_decompositions(1024, "6x6"),
        *_by_rank(64, 32, step=4),
        *_by_rank(800, 400, step=2),
        Case("resistance", 1, 20, 20, None, "float64"),
    ],
    "standard": [
        *EXACT,
        *BY_HAND,
        *TALL,
        *_decompositions(4096, "3x3 9x9"),
        *_decompositions(256, "32x32"),
        *_by_rank(64, 32, step=2),
        *_by_rank(400, 200),
        *_by_rank(1600, 800),
        *(Case("resistance", 1, side, side, None, "float64") for side in (40, 300)),
    ],
    "sweep": _sweep(),
}
