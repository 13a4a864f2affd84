"""A sample of every way in which a kernel is used, for the doctor to compile and to check."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import Array
from torchsketch.backends.native import (
    GRADIENT,
    PINV,
    SOLVE_TALL,
    SOLVE_WIDE,
    Algorithm,
    DenseRequest,
    Factoring,
    Job,
    Sample,
    Sizes,
    Task,
    compare_sketch_kernel,
)
from torchsketch.backends.native.cuda import MANY_COPIES, Card, Source, dense_steps, source_of
from torchsketch.graph.exact import compare_small_graph_kernel
from torchsketch.graph.iterative import compare_graph_kernel
from torchsketch.linalg import compare_dense_kernel, compare_factor_kernel, factor_case

# What the smallest supported architecture, sm_75, allows a block.
_SMALLEST_CARD = Card(multiprocessors=40, shared_bytes=64 * 1024)
_NAMES = {PINV: "pinv", SOLVE_TALL: "tall lstsq", SOLVE_WIDE: "wide lstsq", GRADIENT: "gradient"}


class Family(NamedTuple):
    label: str
    dtype: str
    #: Each source, with the most shared memory that the sample gives it.
    sources: dict[Source, int]
    #: Compares the kernels that serve an array of this dtype with the portable path.
    compare: Callable[[Array], None]
    #: Whether the CPU's kernels take the sample too.
    suits_cpu: bool = True


def _sources(job: Job, sample: Sample, dtype: str) -> dict[Source, int]:
    found = dense_steps(job, sample.algorithms, np.finfo(dtype).bits // 8, _SMALLEST_CARD)
    assert found is not None
    return {
        x.source: x.launch.shared_bytes
        for x in sorted(found.steps, key=lambda x: x.launch.shared_bytes)
    }


def _dense(
    label: str,
    dtype: str,
    operation: int,
    sizes: Sizes,
    first: Algorithm | None = None,
    copies: int = 1,
) -> Family:
    (m, n, k), sample = sizes, Sample(operation, sizes, (first, "qr") if first else ("qr",), copies)
    A, B, s, weights, option = (
        np.empty((8, *x), dtype) for x in [(m, n), (m, k), (n, k), (m,), ()]
    )
    calls: dict[int, tuple[Task, tuple[Any, ...]]] = {
        PINV: ("pinv", (A, None, None, option, option)),
        SOLVE_TALL: ("lstsq", (A, B, weights, option, option)),
        SOLVE_WIDE: ("lstsq", (A.swapaxes(1, 2), s, None, option, option)),
        GRADIENT: ("gradients", (A, B, weights, option, option, None, s)),
    }
    task, arrays = calls[operation]
    job, _ = DenseRequest(task, compare_dense_kernel, needs=(True,) * 4).job(arrays)
    suits_cpu = first is None and n <= 24
    return Family(
        f"{_NAMES[operation]} {dtype}, {label}",
        dtype,
        _sources(job, sample, dtype),
        partial(compare_dense_kernel, sample),
        suits_cpu,
    )


def _factors(label: str, dtype: str, operation: Factoring, rows: int, columns: int) -> Family:
    request, arrays, _ = factor_case(operation, rows, columns, "complex" in dtype)
    real = np.finfo(dtype).dtype
    job, _ = request.job(
        [x if x is None else x.astype(dtype if np.iscomplexobj(x) else real) for x in arrays]
    )
    sample = Sample(operation, job.sizes, ("factors",), MANY_COPIES if label == "a thread" else 1)
    name = operation.name.lower().replace("_", " ")
    return Family(
        f"{name} {dtype}, {label}",
        dtype,
        _sources(job, sample, dtype),
        partial(compare_factor_kernel, sample),
    )


def _factor_families(dtype: str, complex_dtype: str) -> Iterator[Family]:
    for operation in Factoring:
        is_square = operation in (Factoring.EIGH, Factoring.EIGH_GRADIENT, Factoring.ROTATION)
        yield _factors("part of a warp", dtype, operation, 7 if is_square else 10, 7)
    yield _factors("a thread", dtype, Factoring.SVD, 3, 3)
    yield _factors("a thread", dtype, Factoring.POLAR_GRADIENT, 3, 2)
    yield _factors("several warps", dtype, Factoring.POLAR, 24, 20)
    yield _factors("in global memory", dtype, Factoring.QR, 7500, 4)
    yield _factors("part of a warp", complex_dtype, Factoring.SVD, 9, 6)


def _families(dtype: str) -> Iterator[Family]:
    is_single = dtype == "float32"
    for operation in _NAMES:
        nrhs = 2 if operation == PINV else 1
        yield _dense("a thread", dtype, operation, Sizes(3, 2, nrhs), copies=MANY_COPIES)
        yield _dense("streaming", dtype, operation, Sizes(600, 9, 9 if operation == PINV else 2))
    side = 5 if is_single else 4
    yield _dense(
        "a thread, at full rank", dtype, PINV, Sizes(side + 1, side, side), copies=MANY_COPIES
    )
    yield _dense("part of a warp", dtype, PINV, Sizes(20, 7, 7), copies=3)
    side = 52 if is_single else 34
    yield _dense("several warps, in over 48 kB", dtype, PINV, Sizes(side + 8, side, side))
    # This and the like sample of a decomposition exceed the shared memory of any card.
    yield _dense("in global memory", dtype, GRADIENT, Sizes(12, 4, 800 if is_single else 400))
    yield _dense("a tree", dtype, SOLVE_TALL, Sizes(700, 9, 2), "tree")
    yield _dense(
        "in slabs", dtype, GRADIENT, Sizes(700, 9, 2), "gram in double" if is_single else "tree"
    )
    yield _dense("one matrix", dtype, SOLVE_TALL, Sizes(20, 7, 2), "one matrix", MANY_COPIES)
    complex_dtype = "complex64" if is_single else "complex128"
    yield _dense("part of a warp", complex_dtype, PINV, Sizes(8, 5, 5))
    yield _dense("through its real form", complex_dtype, SOLVE_TALL, Sizes(300, 4, 2))
    yield from _factor_families(dtype, complex_dtype)
    for name, compare in (("sketch", compare_sketch_kernel), ("graph", compare_graph_kernel)):
        source = source_of(name, np.dtype(dtype).itemsize)
        yield Family(source.label, dtype, {source: 0}, compare)
    if not is_single:
        source = source_of("small_graphs", 8)
        yield Family(source.label, dtype, {source: 0}, compare_small_graph_kernel)


def families() -> list[Family]:
    return [*_families("float32"), *_families("float64")]


def every_source() -> dict[Source, int]:
    return {source: shared for x in families() for source, shared in x.sources.items()}


def a_source_of_each_kind() -> dict[Source, int]:
    """Each file, and each way to build it, once. These compile in a fraction of the time."""
    chosen: dict[Any, tuple[Source, int]] = {}
    for source, shared in every_source().items():
        chosen.setdefault(
            (source.file, dict(source.macros).get("TS_STOPS_EARLY")), (source, shared)
        )
    return dict(chosen.values())
