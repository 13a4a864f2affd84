"""A sample of every way in which a kernel is used, for the doctor to compile and to check."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import NO_CONTEXT, Array, Call
from torchsketch.graph.exact import known_resistances
from torchsketch.graph.iterative import known_solves
from torchsketch.linalg import (
    ALGORITHMS,
    OPERATIONS,
    SOLVER_TASKS,
    KnownCase,
    Operation,
    Problem,
    Route,
    SampleRequest,
    backward_of,
    compare_with_portable,
    job_of,
    known_sketches,
    next_route,
)
from torchsketch.native.cuda import Card, Source, dense_steps, source_of

# What the smallest supported architecture, sm_75, allows a block.
_SMALLEST_CARD = Card(multiprocessors=40, shared_bytes=64 * 1024)


class Family(NamedTuple):
    label: str
    dtype: str
    #: Each source, with the most shared memory that the sample gives it.
    sources: dict[Source, int]
    #: Compares the kernels that serve an array of this dtype with the portable path.
    compare: Callable[[Array], None]
    #: Whether the CPU's kernels take the sample too.
    suits_cpu: bool = True


# More than a block of any kernel takes, and than a warp of teams.
_MANY_ITEMS, _SOME_ITEMS = 129, 17


def family_of(
    label: str,
    dtype: str,
    operation: Operation,
    sizes: tuple[int, ...],
    first: Route | None = None,
    items: int = 1,
    is_general: bool = False,
) -> Family | None:
    """Return an operation at these rows, columns and nrhs, or None if no kernel takes it."""
    forward, like = operation.forward or operation, np.zeros(1, dtype)
    rows, columns, nrhs, *_ = *sizes, 1
    request = SampleRequest(rows, columns, nrhs, is_complex="complex" in dtype)
    problem = Problem(operation.name, rows, columns, kernels="cuda", items=_MANY_ITEMS)
    routes = [*[Route.OWN_KERNELS] * (not is_general), first or Route.KERNEL]
    while following := next_route(routes[-1], problem):
        routes.append(following)
    absent = ["residuals_bar", "V_bar", "values_bar"] if forward.name != "eigh" else []
    case = KnownCase(operation, forward.settings(), request, tuple(routes), items, absent)
    call = Call(case.operands(like), case.settings, NO_CONTEXT)
    if (kernel := operation.kernel(call)) is None:
        return None
    algorithms = [ALGORITHMS[x] for x in routes if x in ALGORITHMS]
    width = np.finfo(dtype).bits // 8
    planned = dense_steps(job_of(operation, call, kernel)[0], algorithms, width, _SMALLEST_CARD)
    steps = sorted(planned.steps if planned else (), key=lambda x: x.launch.shared_bytes)
    name = forward.name + " gradient" * (forward is not operation)
    sources = {x.source: x.launch.shared_bytes for x in steps}
    suits_cpu = first is None and columns <= 24 and not is_general
    return Family(f"{name} {dtype}, {label}", dtype, sources, case.compare, suits_cpu)


def backward_pass(operation: Operation) -> Operation:
    """Return the backward pass with every gradient that there is."""
    needs = tuple(x.name not in ("rtol", "atol") for x in operation.operands)
    return backward_of(operation, operation.results(operation.settings()), needs)


def _of_every_operation(dtype: str) -> Iterator[Family | None]:
    for forward in OPERATIONS.values():
        for operation in [forward, *[backward_pass(forward)] * (forward.number is not None)]:
            if forward.name in SOLVER_TASKS:
                yield family_of("a thread", dtype, operation, (3, 2, 1), items=_MANY_ITEMS)
                yield family_of("streaming", dtype, operation, (600, 9, 2))
                yield family_of("general", dtype, operation, (9, 5, 2), is_general=True)
            else:
                yield family_of("general", dtype, operation, (6, 6), is_general=True)
                yield family_of("part of a warp", dtype, operation, (7, 7))


def _of_other_tiers(dtype: str) -> Iterator[Family | None]:
    """The tiers differ in their teams and their memory, which one operation is enough to try."""
    pinv, lstsq, svd, polar, qr = map(
        OPERATIONS.__getitem__, ["pinv", "lstsq", "svd", "polar", "qr"]
    )
    is_single, gradient = dtype == "float32", backward_pass(lstsq)
    small, large = (5, 52) if is_single else (4, 34)
    yield family_of("wide, a thread", dtype, lstsq, (2, 3, 1), items=_MANY_ITEMS)
    yield family_of("wide, streaming", dtype, lstsq, (9, 600, 2))
    yield family_of("a thread, at full rank", dtype, pinv, (small + 1, small), items=_MANY_ITEMS)
    yield family_of("part of a warp", dtype, pinv, (20, 7), items=_SOME_ITEMS)
    yield family_of("several warps, in over 48 kB", dtype, pinv, (large + 8, large))
    yield family_of("a tree", dtype, lstsq, (700, 9, 2), Route.TREE)
    slabs = Route.GRAM_IN_DOUBLE if is_single else Route.TREE
    yield family_of("in slabs", dtype, gradient, (700, 9, 2), slabs)
    for operation in (lstsq, gradient) if is_single else ():
        yield family_of("refined", dtype, operation, (700, 9, 2), Route.GRAM)
    for label, sizes in {"square": (9, 9), "tall": (60, 12), "in global memory": (200, 24)}.items():
        yield family_of(f"by products, {label}", dtype, backward_pass(pinv), sizes, Route.PRODUCTS)
    yield family_of("one matrix", dtype, lstsq, (20, 7, 2), Route.ONE_MATRIX, _MANY_ITEMS)
    yield family_of("a thread", dtype, svd, (3, 3), items=_MANY_ITEMS)
    yield family_of("a thread", dtype, backward_pass(polar), (3, 2), items=_MANY_ITEMS)
    yield family_of("several warps", dtype, polar, (24, 20))
    for operation in (svd, qr):
        yield family_of("wide", dtype, operation, (7, 10))
    # These two exceed the shared memory of any card.
    yield family_of("in global memory", dtype, gradient, (12, 4, 800 if is_single else 400))
    yield family_of("in global memory", dtype, qr, (7500, 4))
    complex_dtype = "complex64" if is_single else "complex128"
    yield family_of("part of a warp", complex_dtype, pinv, (8, 5))
    yield family_of("through its real form", complex_dtype, lstsq, (300, 4, 2))
    yield family_of("part of a warp", complex_dtype, svd, (9, 6))


def _families(dtype: str) -> Iterator[Family]:
    yield from filter(None, [*_of_every_operation(dtype), *_of_other_tiers(dtype)])
    others = {"sketch": known_sketches, "graph": known_solves}
    if dtype == "float64":
        others["small_graphs"] = known_resistances
    for name, known_results in others.items():
        source = source_of(name, np.dtype(dtype).itemsize)
        yield Family(
            source.label, dtype, {source: 0}, partial(compare_with_portable, known_results)
        )


@functools.cache
def families() -> list[Family]:
    return [*_families("float32"), *_families("float64")]


def every_source() -> dict[Source, int]:
    return {source: shared for x in families() for source, shared in x.sources.items()}


def a_source_of_each_kind() -> dict[Source, int]:
    """Return each file, and each way to build it, once. These compile far sooner than all."""
    chosen: dict[Any, tuple[Source, int]] = {}
    for source, shared in every_source().items():
        chosen.setdefault(
            (source.file, dict(source.macros).get("TS_STOPS_EARLY")), (source, shared)
        )
    return dict(chosen.values())
