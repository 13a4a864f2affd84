"""The launches of each sequence of dense algorithms. None of them waits for the host."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from torchsketch.native.cuda._dense_tiers import qr_steps, takes_complex, team_for
from torchsketch.native.cuda._driver import Launch
from torchsketch.native.cuda._factor_steps import factor_step
from torchsketch.native.cuda._nvrtc import Source, source_of
from torchsketch.native.cuda._steps import (
    MOST_THREADS,
    PARTIAL_SUMS,
    Address,
    Card,
    PlacedJob,
    Step,
    Workspace,
    blocks_for,
    launch_of_teams,
    padded,
    power_of_two,
)
from torchsketch.native.cuda._tall import least_slab_rows, tall_steps
from torchsketch.native.jobs import Algorithm, Job, Sizes, Slot, Solving, Strides

# As in one_matrix.cu and real_form.cu.
_ONE_MATRIX_THREADS, _REAL_FORM_THREADS, _MOST_COMPLEX_ENTRIES = 128, 256, 2**31
# A block reads A and its inverse once for this many turns.
_TURNS = 4
_OF_MANY_ITEMS = "dense_thread.cu", "factors_thread.cu", "one_matrix.cu"


def _one_matrix_steps(placed: PlacedJob, card: Card, workspace: Workspace) -> list[Step]:
    job, width = placed.job, workspace.width
    rows, columns, _ = job.sizes
    inverse = placed.only(Slot.MATRIX, Slot.RIDGE, Slot.RTOL, Slot.ATOL).changed(
        operation=Solving.PINV, batch=1, sizes=Sizes(rows, columns, columns), specializes=False
    )
    inverse = workspace.add_operand(workspace.add_operand(inverse, Slot.MATRIX_OUT), Slot.RANK)

    def shared(items: int) -> int:
        return width * (
            PARTIAL_SUMS + 2 * columns * padded(rows) + (rows + 2 * columns) * padded(items)
        )

    items = _ONE_MATRIX_THREADS
    while items > 8 and shared(items) > card.shared_bytes // 2:
        items //= 2
    blocks = blocks_for(job.batch, items)
    blocks = max(blocks // _TURNS, min(blocks, 4 * card.multiprocessors))
    launch = Launch(blocks, _ONE_MATRIX_THREADS, shared(items))
    applying = Step(
        source_of("one_matrix", width), "apply_inverse", launch, (placed, inverse, items)
    )
    return [*qr_steps(inverse, card, workspace), applying]


def products_source(width: int, is_global: bool) -> Source:
    return source_of(
        "pinv_gradient", width, "in global memory" * is_global, TS_GLOBAL=int(is_global)
    )


def _product_steps(placed: PlacedJob, card: Card, workspace: Workspace) -> list[Step]:
    """Return the launch of pinv_gradient.cu, with a thread for each 4 x 4 entries of a matrix."""
    m, n, _ = placed.job.sizes
    threads = power_of_two(blocks_for(m, 4) * blocks_for(n, 4), 4, MOST_THREADS)
    entries = (4 * m + n if m > n else 3 * m) * padded(n)
    launch, memory, entries = launch_of_teams(placed.job.batch, threads, entries, card, workspace)
    source, fields = (
        products_source(workspace.width, memory is not None),
        (placed, memory, entries, threads),
    )
    return [Step(source, "pinv_gradient", launch, fields, (m > n, threads > 32))]


_STEPS: dict[Algorithm, Callable[[PlacedJob, Card, Workspace], list[Step]]] = {
    "general": qr_steps,
    "gram": partial(tall_steps, refines=True),
    "gram in double": tall_steps,
    "tree": tall_steps,
    "one matrix": _one_matrix_steps,
    "products": _product_steps,
}


def _real_form(job: Job) -> Job:
    """Return the job on the real form of a complex matrix, without its strides."""
    rows, columns, nrhs = job.sizes
    if not job.mode.imaginary:
        return job
    sizes = Sizes(2 * rows, 2 * columns, 2 * nrhs if job.operation == Solving.PINV else nrhs)
    return job._replace(sizes=sizes, mode=job.mode._replace(imaginary=0, paired=True))


class Steps(NamedTuple):
    steps: Sequence[Step]
    workspace_bytes: int
    #: The arguments of `dense_steps` that gave them.
    request: tuple[Job, Sequence[Algorithm], int, Card]

    def sample_rows(self) -> int:
        """Return enough of the job's rows to take the same kernels: three chunks or slabs."""
        job, algorithms, width, card = self.request
        if job.decomposes:
            return job.sizes.rows
        real = _real_form(job)
        rows = 3 * max(team_for(real, width, card).chunk, real.sizes.columns) - 1
        if {"gram", "gram in double", "tree"} & set(algorithms):
            rows = max(rows, 3 * least_slab_rows(real.sizes) - 1)
        return min(job.sizes.rows, rows)

    def sample_items(self) -> int:
        """Return enough items to fill more than one block of each kernel."""
        takes_many = (x.source.file in _OF_MANY_ITEMS for x in self.steps)
        return _ONE_MATRIX_THREADS + 1 if any(takes_many) else 1


def dense_steps(job: Job, algorithms: Sequence[Algorithm], width: int, card: Card) -> Steps | None:
    """Return the launches of these algorithms in turn, or None if one does not fit the card."""
    if algorithms[0] == "own kernels":
        job, algorithms = job._replace(specializes=True), algorithms[1:]
    given, workspace = PlacedJob(job, {x: Address(x) for x in job.strides}), Workspace(width)
    request = job, algorithms, width, card
    if job.decomposes:
        return Steps([factor_step(job, card, workspace)], workspace.bytes, request)
    placed = given._replace(job=_real_form(job)) if job.mode.imaginary else given
    converts = bool(job.mode.imaginary) and not takes_complex(placed.job, width, card)
    if job.mode.imaginary and not converts:
        in_reals = {
            slot: Strides(*(2 * x for x in job.strides[slot]))
            for slot in (Slot.MATRIX, Slot.MATRIX_OUT)
        }
        placed = placed.changed(strides={**job.strides, **in_reals}).in_mode(
            imaginary=job.mode.imaginary
        )
    if converts:
        for slot in sorted(set(job.strides) - {Slot.RANK}):
            placed = workspace.add_operand(placed, slot)
    steps = []
    for place, algorithm in enumerate(algorithms):
        own = placed.in_mode(resumes=True) if place else placed
        own = own.in_mode(widens=True) if algorithm == "gram in double" else own
        steps += _STEPS[algorithm](own, card, workspace)
    if converts:
        entries = job.batch * max(math.prod(job.sizes.of(slot)) for slot in job.strides)
        if entries >= _MOST_COMPLEX_ENTRIES:
            return None
        source, launch = (
            source_of("real_form", width),
            Launch(blocks_for(entries, 2 * _REAL_FORM_THREADS), _REAL_FORM_THREADS),
        )
        before, after = (
            Step(source, f"{x}_real_form", launch, (given, placed)) for x in ("to", "from")
        )
        steps = [before, *steps, after]
    fits = all(step.launch.shared_bytes <= card.shared_bytes for step in steps)
    return Steps(steps, workspace.bytes, request) if fits else None
