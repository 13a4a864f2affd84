"""The launches for very tall matrices, whose rows many blocks share. See kernels/cuda/tall.h."""

from __future__ import annotations

from torchsketch.native.cuda._dense_tiers import block_step, early_team
from torchsketch.native.cuda._driver import Launch
from torchsketch.native.cuda._nvrtc import Source, source_of
from torchsketch.native.cuda._steps import (
    PARTIAL_SUMS,
    Address,
    Card,
    PlacedJob,
    Step,
    Workspace,
    blocks_for,
    padded,
)
from torchsketch.native.jobs import Job, Sizes, Slot, Solving

# A slab has at least this many rows, and as many for each column, so its results are small.
_LEAST_SLAB_ROWS, _SLAB_ASPECT = 256, 8
_SLABS_PER_MULTIPROCESSOR = 2
# A level of the tree joins at least this many triangles.
_LEAST_FAN_IN = 4
# These are as in tall_gram.cu and tall_rows.cu.
_TILE, _ADD_THREADS, _THREADS = 8, 64, 256


def least_slab_rows(sizes: Sizes) -> int:
    return max(_LEAST_SLAB_ROWS, _SLAB_ASPECT * (sizes.columns + sizes.nrhs))


def _slab_rows(sizes: Sizes, card: Card) -> int:
    rows = blocks_for(sizes.rows, _SLABS_PER_MULTIPROCESSOR * card.multiprocessors)
    return blocks_for(max(rows, least_slab_rows(sizes)), 8) * 8


def _small_problem(placed: PlacedJob, workspace: Workspace) -> PlacedJob:
    job = placed.job
    small = placed.only(
        Slot.SHORT_SIDE,
        Slot.RIDGE,
        Slot.RTOL,
        Slot.ATOL,
        Slot.SHORT_OUT,
        Slot.DUAL_OUT,
        Slot.RIDGE_OUT,
        Slot.RESIDUALS,
        Slot.RANK,
    )
    small = small.changed(sizes=job.sizes._replace(rows=job.sizes.columns + 1)).in_mode(
        compressed=True
    )
    needed = (
        (Slot.SHORT_OUT, Slot.DUAL_OUT, Slot.COUPLING_OUT)
        if job.operation == Solving.GRADIENT
        else ()
    )
    for slot in (Slot.MATRIX, Slot.LONG_SIDE, *needed):
        if slot not in small.addresses:
            small = workspace.add_operand(small, slot)
    return small


def _tree(
    placed: PlacedJob, small: PlacedJob, card: Card, workspace: Workspace, only_declined: bool
) -> list[Step]:
    ranks = [Slot.RANK] if only_declined else []
    level = placed.only(Slot.MATRIX, Slot.LONG_SIDE, Slot.WEIGHTS, *ranks).changed(
        operation=Solving.COMPRESS
    )
    (_, columns, nrhs), slab_rows, steps = level.job.sizes, _slab_rows(level.job.sizes, card), []
    # All levels take one kernel.
    team = early_team(level.job._replace(sizes=Sizes(2**31, columns, nrhs)), workspace.width, card)
    while True:
        rows = blocks_for(level.job.sizes.rows, slab_rows) * (columns + 1)
        following = small.only(Slot.MATRIX, Slot.LONG_SIDE, *ranks).changed(
            operation=Solving.COMPRESS, sizes=Sizes(rows, columns, nrhs)
        )
        for given, made in ((Slot.MATRIX, Slot.MATRIX_OUT), (Slot.LONG_SIDE, Slot.LONG_OUT)):
            if rows > columns + 1:
                following = workspace.add_operand(following, given)
            level = level.with_operand(
                made, following.addresses[given], following.job.strides[given]
            )
        steps.append(block_step(level, card, workspace, slab_rows, team))
        if rows == columns + 1:
            return steps
        level, slab_rows = (
            following,
            max(_LEAST_FAN_IN, 2 * _LEAST_SLAB_ROWS // (columns + 1)) * (columns + 1),
        )


def _rows_that_fit(row_bytes: int, other_bytes: int, card: Card, most: int) -> int:
    """Return how many rows fit beside a second block. Each block also takes 1 kB for the system."""
    room = card.shared_bytes // 2 - 1024 - other_bytes
    return max(min(room // row_bytes, most) // 8 * 8, 8)


def gram_source(width: int) -> Source:
    """Return the kernels that sum a Gram matrix in numbers of this width."""
    label, work = ("summed in single", "float") if width == 4 else ("", "double")
    return source_of("tall_gram", 4, label, TS_WORK=work)


def _summing_gram(
    placed: PlacedJob, small: PlacedJob, card: Card, workspace: Workspace, fourth_powers: Address
) -> list[Step]:
    """Return the launches that sum the Gram matrix, in double if the job `widens`."""
    job, width = placed.job, 8 if placed.job.mode.widens else 4
    (rows, columns, nrhs), slab_rows = job.sizes, _slab_rows(job.sizes, card)
    slabs, across = blocks_for(rows, slab_rows), blocks_for(columns + nrhs, _TILE)
    entries, row_bytes = across * (across + 1) // 2 * _TILE**2, width * (across * _TILE + 1)
    # As many threads as take the halves of the tiles in whole turns, in whole warps.
    halves = across * (across + 1)
    threads = 32 * blocks_for(_THREADS // halves * halves, 32)
    chunk = _rows_that_fit(row_bytes, width * PARTIAL_SUMS, card, threads)
    partials, gram = (workspace.take(8 * job.batch * count * entries) for count in (slabs, 1))
    fields = placed, small, slabs, slab_rows, chunk, fourth_powers, partials, gram, None, 0
    shared = width * PARTIAL_SUMS + max(chunk * row_bytes, width * _TILE * threads)
    source = gram_source(width)
    return [
        Step(source, "sum_slabs", Launch(job.batch * slabs, threads, shared), fields),
        Step(source, "add_slabs", Launch(job.batch * entries // 8, _ADD_THREADS), fields),
    ]


def _factoring_gram(summing: Step, job: Job) -> Step:
    _, columns, nrhs = job.sizes
    shared = 8 * (PARTIAL_SUMS + columns * padded(columns + nrhs) + padded(columns))
    return summing._replace(entry="factor_gram", launch=Launch(job.batch, _THREADS, shared))


def _refining(summing: Step, job: Job, card: Card, workspace: Workspace) -> list[Step]:
    """Return the launches of tall_refine.cu, which follow those that sum the Gram matrix."""
    (rows, n, nrhs), source = job.sizes, source_of("tall_refine", 4)
    slabs, pull_rows = blocks_for(rows, _slab_rows(job.sizes, card)), 4 * blocks_for(n, 4) + 1
    unknowns = 4 * blocks_for(nrhs * (2 if job.operation == Solving.GRADIENT else 1), 4)
    # No less than NormalEquations takes: its sums, four sets of vectors, and what Cholesky takes.
    entries = pull_rows * padded(n + nrhs + 3) + (4 * pull_rows + 1) * padded(unknowns)
    entries += (2 * n + 1) * padded(n) + 2 * n * padded(16)
    lines, fixed = n + unknowns + 4, PARTIAL_SUMS + pull_rows * padded(unknowns)
    chunk = _rows_that_fit(4 * lines, 4 * (fixed + 4 * lines), card, _THREADS)
    pulls = workspace.take(8 * job.batch * slabs * pull_rows * unknowns)
    states = workspace.take(4 * job.batch * entries)
    fields = *summing.fields[:4], chunk, None, pulls, summing.fields[7], states, entries
    of_item = Launch(job.batch, _THREADS, 4 * PARTIAL_SUMS)
    of_slab = Launch(job.batch * slabs, _THREADS, 4 * (fixed + lines * padded(chunk)))
    stages = ("solve_gram", of_item), ("sum_pulls", of_slab), ("correct", of_item)
    return [Step(source, entry, launch, fields) for entry, launch in stages]


def tall_steps(
    placed: PlacedJob, card: Card, workspace: Workspace, refines: bool = False
) -> list[Step]:
    """Return the launches: of the Gram matrix if the job `widens`, and else of a tree of QRs.

    With `refines`, the tree takes only what the normal equations in single precision decline.
    """
    job, width, small = placed.job, workspace.width, _small_problem(placed, workspace)
    (rows, columns, nrhs), slab_rows = job.sizes, _slab_rows(job.sizes, card)
    slabs, is_gradient = blocks_for(rows, slab_rows), job.operation == Solving.GRADIENT
    fourth_powers, steps = workspace.take(8 * job.batch * slabs), []
    if job.mode.widens or refines:
        steps = _summing_gram(placed, small, card, workspace, fourth_powers)
    if job.mode.widens:
        steps.append(_factoring_gram(steps[0], job))
    else:
        steps += _refining(steps[0], job, card, workspace) if refines else []
        steps += _tree(placed, small, card, workspace, refines)
    steps.append(block_step(small.in_mode(resumes=refines), card, workspace))

    lines, fixed = 2 * (columns + nrhs + 2), PARTIAL_SUMS + 2 * columns * padded(2 * nrhs)
    chunk = _rows_that_fit(width * lines, width * (fixed + 4 * lines), card, _THREADS)
    source = source_of("tall_rows", width)

    def step(kernel: str, launch: Launch, uses_powers: bool) -> Step:
        powers = fourth_powers if uses_powers else None
        return Step(
            source,
            kernel,
            launch,
            (placed, small, slabs, slab_rows, chunk, powers, None, None, None, 0),
        )

    # The fourth powers reveal heavy rows. The Gram route has summed them already. The tree finds
    # such rows itself as far as they matter for a solution, so only its gradient needs the sums.
    if is_gradient:
        launch = Launch(job.batch * slabs, _THREADS, width * (fixed + lines * padded(chunk)))
        steps.append(step("write_rows", launch, not job.mode.widens))
    launch = Launch(job.batch, _THREADS, width * PARTIAL_SUMS)
    return [*steps, step("judge", launch, is_gradient or job.mode.widens)]
