"""The case definitions, shared by `torchsketch bench` and the pytest-benchmark suite."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    """A task on `batch` random matrices, of full rank unless `rank` is given."""

    task: str
    batch: int
    rows: int
    columns: int
    rank: int | None = None
    dtype: str = "float32"

    @property
    def label(self) -> str:
        rank = "" if self.rank is None else f" rank {self.rank}"
        return f"{self.task} {self.batch} x {self.rows}x{self.columns}{rank} {self.dtype}"


def _cases(task: str, batch: int, shapes: str, *, half_rank: bool = False) -> list[Case]:
    sizes = [[int(size) for size in shape.split("x")] for shape in shapes.split()]
    return [Case(task, batch, m, n, min(m, n) // 2 if half_rank else None) for m, n in sizes]


#: The cases behind the table in docs/performance.md.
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
