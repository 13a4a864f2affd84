"""Householder QR on CUDA: a thread, part of a warp or a block for each matrix."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from torchsketch.native.cuda._driver import Launch
from torchsketch.native.cuda._nvrtc import Source, source_of
from torchsketch.native.cuda._steps import (
    MOST_THREADS,
    PARTIAL_SUMS,
    SMALL_BLOCK,
    Card,
    PlacedJob,
    Step,
    Workspace,
    blocks_for,
    padded,
    power_of_two,
)
from torchsketch.native.jobs import Job, Sizes, Slot, Solving

_NAMES = {
    Solving.PINV: "pinv",
    Solving.SOLVE_TALL: "tall lstsq",
    Solving.SOLVE_WIDE: "wide lstsq",
    Solving.GRADIENT: "gradient",
    Solving.COMPRESS: "compression",
}

# A thread has 255 registers of 32 bits, and its whole workspace may take this many.
_THREAD_WORDS = 127
# Each thread holds at most this many bytes of a vector, and a chunk has at most this many rows.
_HELD_BYTES, _LONGEST_CHUNK = 64, 512
# A team whose workspace is global keeps the addresses of its operands in shared memory.
_ITEM_BYTES = 512
# In single precision, a forward kernel that stops early keeps to the registers that this many
# threads on a multiprocessor leave. A pseudoinverse of one chunk needs fewer.
_RESIDENT_THREADS, _RESIDENT_PINV_THREADS = 512, 768
# A chunk's rows need take no more shared memory than this, and if they cannot be this many, the
# workspace is in global memory.
_CHUNK_BYTES, _LEAST_CHUNK = 40 * 1024, 16


def _entries(
    operation: int,
    sizes: Sizes,
    chunk: int,
    stride: Callable[[int], int] = padded,
    squares: int = 3,
) -> int:
    """Return how many entries the constructors in kernels/dense take from their Arena."""
    _, n, k = sizes
    chunks, blocks, rows = {
        Solving.PINV: (n + k + 1, 0, 1),
        Solving.SOLVE_TALL: (n + k + 1, 3, 2),
        Solving.SOLVE_WIDE: (n + k + 1, 3, 2),
        Solving.GRADIENT: (2 * (n + k + 1) + k, 6, 1),
        Solving.COMPRESS: (n + k + 1, 2, 2),
    }[operation]
    return chunks * stride(chunk) + (squares * n + 6) * stride(n) + (blocks * n + rows) * stride(k)


def _words(job: Job, rows: int, width: int) -> int:
    """Return the registers that a thread's workspace for this many rows would take."""
    return _entries(job.operation, job.sizes, rows, lambda length: length) * width // 4


def _fits_if_stopping_early(job: Job, width: int) -> bool:
    """Return whether a thread that declines what needs an SVD holds the job without spills.

    Much of its workspace is then never live. The sizes are those at which NVRTC does not spill.
    """
    m, n, k = job.sizes
    words = _words(job, m, width)
    for_rows = words - _words(job, 0, width)
    if job.operation == Solving.PINV:
        return m <= 16 and n * width <= (32 if m <= 8 else 12) and for_rows <= 136
    return (
        m <= 8
        and k <= 8
        and words <= 200
        and for_rows <= (66 if job.operation == Solving.GRADIENT else 56)
    )


def _thread_step(placed: PlacedJob, width: int, card: Card) -> tuple[Step, bool] | None:
    """Return the launch with a thread for each item if it fits, and whether it may decline."""
    job = placed.job
    m, n, k = job.sizes
    operands = sum(math.prod(job.sizes.of(x)) for x in job.strides if x < Slot.INVERSE)
    shared = (pitch := operands | 1) * width * SMALL_BLOCK
    stops_early = _words(job, m, width) > _THREAD_WORDS or m > 8 or k > 4
    if shared > card.shared_bytes or (stops_early and not _fits_if_stopping_early(job, width)):
        return None
    source = source_of(
        "dense_thread",
        width,
        f"{_NAMES[job.operation]} of {m}x{n}x{k}",
        TS_OPERATION=job.operation,
        TS_STOPS_EARLY=int(stops_early),
        TS_ROWS=m,
        TS_COLUMNS=n,
        TS_NRHS=k,
        TS_WORKSPACE=_entries(job.operation, job.sizes, m, lambda length: length),
    )
    launch = Launch(blocks_for(job.batch, SMALL_BLOCK), SMALL_BLOCK, shared)
    return Step(source, "dense", launch, (placed, pitch, job.operation)), stops_early


#: The options that a Team and the sizes give dense_block.cu, and where it finds them at run time.
TEAM_OPTIONS: dict[str, object] = {
    "TS_THREADS": "arguments.threads",
    "TS_GROUP": "arguments.group",
    "TS_HELD": "arguments.held",
    "TS_STREAMS": "arguments.streams",
    "TS_GLOBAL": "arguments.is_global",
    "TS_STOPS_EARLY": "arguments.stops_early",
    "TS_COLUMNS": "job.columns",
    "TS_NRHS": "job.nrhs",
    "TS_IMAGINARY": "job.imaginary",
}


class Team(NamedTuple):
    """The options of kernels/cuda/dense_block.cu. A chunk has `group * held` rows."""

    threads: int
    group: int
    held: int
    streams: bool
    is_global: bool
    stops_early: bool = False

    @property
    def chunk(self) -> int:
        return self.group * self.held


@functools.cache
def general_source(operation: int, is_global: bool, width: int) -> Source:
    """Return the kernel that takes any item, in any shape."""
    label = f"{_NAMES[operation]} of any rank" + " in global memory" * is_global
    options = {**TEAM_OPTIONS, "TS_GLOBAL": int(is_global), "TS_STOPS_EARLY": 0}
    limits = {"TS_BUILD": "kCompact", "TS_BLOCK": MOST_THREADS, "TS_RESIDENT": 1}
    return source_of("dense_block", width, label, TS_OPERATION=operation, **limits, **options)


def _own_source(job: Job, team: Team, width: int) -> Source:
    """Return the kernel for this team and shape, which stops early."""
    (_, columns, nrhs), block, resident = job.sizes, max(team.threads, SMALL_BLOCK), 1
    label = (
        f"{_NAMES[job.operation]} of {team.chunk}x{columns}x{nrhs}" + " at a time" * team.streams
    )
    if width == 4 and job.operation != Solving.GRADIENT:
        is_lean = job.operation == Solving.PINV and not team.streams
        resident = (_RESIDENT_PINV_THREADS if is_lean else _RESIDENT_THREADS) // block
    values = *map(int, team), columns, nrhs, job.mode.imaginary
    options: dict[str, object] = dict(zip(TEAM_OPTIONS, values, strict=True))
    limits = {"TS_BUILD": "kUnrolled", "TS_BLOCK": block, "TS_RESIDENT": resident}
    return source_of("dense_block", width, label, TS_OPERATION=job.operation, **limits, **options)


@functools.lru_cache(maxsize=1024)
def _team_for_chunks(operation: int, longest: Sizes, width: int, card: Card) -> Team:
    """Return the team for chunks of up to `longest.rows` rows, as if one were all."""
    chunk, columns, nrhs = longest

    def size(chunk: int) -> int:
        return (_entries(operation, longest, chunk) + PARTIAL_SUMS) * width

    is_global = size(min(chunk, _LEAST_CHUNK)) > card.shared_bytes
    room = min(max(size(0) + _CHUNK_BYTES, 2 * size(0)), card.shared_bytes)
    while not is_global and chunk > _LEAST_CHUNK and size(chunk) > room:
        chunk //= 2
    group = max(chunk * width // _HELD_BYTES, 1)
    vectors = power_of_two(max(columns, nrhs), 1, 1024)
    # Where shared memory leaves room for few teams, each takes more threads.
    wanted = min(size(chunk) // 512, MOST_THREADS)
    while chunk // group > 4 and group < 32 and group * vectors < wanted:
        group *= 2
    return Team(min(max(group * vectors, 4), MOST_THREADS), group, chunk // group, False, is_global)


def team_for(job: Job, width: int, card: Card, rows: int = 0) -> Team:
    """Return the team of a general kernel for the job's shape, or for so many of its rows."""
    rows = rows or job.sizes.rows
    chunk = power_of_two(rows, 4, min(_LONGEST_CHUNK, 32 * _HELD_BYTES // width))
    team = _team_for_chunks(job.operation, Sizes(chunk, *job.sizes[1:]), width, card)
    return team._replace(streams=True) if rows > team.chunk else team


def early_team(job: Job, width: int, card: Card) -> Team | None:
    """Return a team that stops early, with a group for each vector, if shared memory holds it."""
    team = team_for(job, width, card)
    vectors = power_of_two(max(job.sizes.columns, job.sizes.nrhs), 4, 1024)
    if team.is_global or vectors > MOST_THREADS or not job.specializes:
        return None
    group = min(max(team.chunk * width // _HELD_BYTES, 1), MOST_THREADS // vectors)
    held = min(team.chunk // group, _HELD_BYTES // width)
    streams = job.sizes.rows > group * held
    return Team(group * vectors, group, held, streams, is_global=False, stops_early=True)


def block_step(
    placed: PlacedJob,
    card: Card,
    workspace: Workspace,
    slab_rows: int = 0,
    team: Team | None = None,
) -> Step:
    """Return the launch with a team for each item, or for each `slab_rows` rows of an item."""
    job, width = placed.job, workspace.width
    rows, columns, nrhs = job.sizes
    team = team or team_for(job, width, card, slab_rows)
    scratch = {Solving.SOLVE_WIDE: columns, Solving.GRADIENT: columns + nrhs}.get(job.operation)
    if team.streams and scratch and not job.mode.compressed:
        placed = workspace.add_operand(placed, Slot.SCRATCH, (rows, scratch))
    lends_rhs = job.operation in (Solving.PINV, Solving.SOLVE_WIDE) and nrhs >= columns
    entries = _entries(
        job.operation,
        job.sizes,
        team.chunk,
        squares=2 - lends_rhs if team.stops_early and not team.streams else 3,
    )
    # Teams of one warp start in different banks.
    entries += (team.threads - entries) % 32 if team.threads < 32 else 0
    teams = max(SMALL_BLOCK // team.threads, 1)
    while teams > 1 and (PARTIAL_SUMS + teams * entries) * width > card.shared_bytes:
        teams //= 2
    slabs = blocks_for(rows, slab_rows or rows)
    blocks, memory = blocks_for(job.batch * slabs, teams), None
    if team.is_global or job.mode.resumes:
        # No more than are resident, which evens out the declined items among the teams.
        resident = 2 if team.is_global else MOST_THREADS // (teams * team.threads)
        blocks = min(blocks, card.multiprocessors * resident)
    if team.is_global:
        memory = workspace.take(blocks * teams * entries * width)
    shared = PARTIAL_SUMS * width + teams * (_ITEM_BYTES if team.is_global else entries * width)
    fields = placed, memory, entries, slabs, slab_rows, *map(int, team)
    if team.stops_early:
        source = _own_source(job, team, width)
    else:
        source = general_source(job.operation, team.is_global, width)
    launch = Launch(blocks, teams * team.threads, shared)
    return Step(source, "dense", launch, fields, (team.streams, team.threads > 32))


def takes_complex(real: Job, width: int, card: Card) -> bool:
    """Return whether the kernels can make this real form themselves, as they load the matrix."""
    is_for_thread = real.specializes and _thread_step(PlacedJob(real, {}), width, card) is not None
    return (
        real.operation == Solving.PINV
        and not is_for_thread
        and not team_for(real, width, card).streams
    )


def qr_steps(placed: PlacedJob, card: Card, workspace: Workspace) -> list[Step]:
    """Return the launches of QR: one that stops early, and one for what that declines."""
    job, first = placed.job, None
    if job.specializes and not (job.mode.resumes or job.mode.compressed):
        first, stops_early = _thread_step(placed, workspace.width, card) or (None, True)
        if first and not stops_early:
            return [first]
        if not first and (team := early_team(job, workspace.width, card)):
            first = block_step(placed, card, workspace, team=team)
    if first is None:
        return [block_step(placed, card, workspace)]
    return [first, block_step(placed.in_mode(resumes=True), card, workspace)]
