"""A decomposition on CUDA is one launch: a thread, part of a warp or a block for each matrix."""

from __future__ import annotations

from collections.abc import Callable

from torchsketch.native.cuda._driver import Launch
from torchsketch.native.cuda._nvrtc import Source, source_of
from torchsketch.native.cuda._steps import (
    MOST_THREADS,
    SMALL_BLOCK,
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
from torchsketch.native.jobs import COMPLEX_SLOTS, Factoring, Job

# A thread's workspace may take this many registers, and it unrolls every loop.
_THREAD_WORDS, _MOST_THREAD_ROWS = 150, 8
# With 4 threads on a column, those of 8 columns use different banks. Each has this many entries.
_LEAST_GROUP, _ENTRIES_OF_THREAD = 4, 16
# The rows of `pairs_` in kernels/factors/rotations.h.
_PAIR_ROWS = 7
#: The options of factors_block.cu that a general kernel takes from its argument.
FACTOR_TEAM_OPTIONS = {"TS_THREADS": "arguments.threads", "TS_GROUP": "arguments.group"}
#: The first and last operation of each general kernel, by its name.
GENERAL_KINDS = {
    "qr": (Factoring.QR, Factoring.WIDE_QR),
    "eigh": (Factoring.EIGH, Factoring.EIGH),
    "svd and its kin": (Factoring.SVD, Factoring.NULL_VECTOR),
    "spectral gradients": (Factoring.SVD_GRADIENT, Factoring.EIGH_GRADIENT),
    "qr gradient": (Factoring.QR_GRADIENT, Factoring.QR_GRADIENT),
}


def _entries(job: Job, stride: Callable[[int], int]) -> int:
    """Return at least the entries that the constructors in kernels/factors take."""
    (m, n, _), operation = job.sizes, job.operation
    if operation >= Factoring.SVD_GRADIENT:
        return (3 * n + 1) * stride(m) + (4 * n + 3) * stride(n)
    if operation == Factoring.WIDE_QR:
        vectors = (m + n) * stride(n) + (n + 1) * stride(m)
    elif operation == Factoring.NULL_VECTOR:
        vectors = (n + 1) * stride(max(m, n)) + 2 * n * stride(n)
    else:
        squares = 1 if operation in (Factoring.EIGH, Factoring.QR) else 2
        vectors = 2 * n * stride(m) + (squares * n + 3 * (operation == Factoring.EIGH)) * stride(n)
    return (vectors + 7 * stride(n) + _PAIR_ROWS * stride(n // 2)) * (1 + job.mode.imaginary)


def _name(operation: int) -> str:
    return list(vars(Factoring))[operation].lower().replace("_", " ")


def _source(
    file: str, width: int, label: str, operation: int, is_complex: int, **options: object
) -> Source:
    is_gradient = int(operation >= Factoring.SVD_GRADIENT)
    label = "complex " * is_complex + label
    return source_of(
        file, width, label, TS_IS_GRADIENT=is_gradient, TS_COMPLEX=is_complex, **options
    )


def factors_block_source(
    width: int,
    operation: int,
    is_complex: int,
    is_global: bool,
    team: tuple[int, int] | None = None,
) -> Source:
    """Return the kernel for a team's threads and group, or else the general one for any team."""
    if team:
        label = "{} by {} threads in groups of {}".format(_name(operation), *team)
        first = last = operation
    else:
        label, (first, last) = next(x for x in GENERAL_KINDS.items() if operation <= x[1][1])
    options = dict(zip(FACTOR_TEAM_OPTIONS, team or FACTOR_TEAM_OPTIONS.values(), strict=True))
    options |= {"TS_FIRST": first, "TS_LAST": last, "TS_GLOBAL": int(is_global)}
    label += ", in global memory" * is_global
    return _source("factors_block", width, label, operation, is_complex, **options)


def _thread_step(placed: PlacedJob, width: int, card: Card) -> Step | None:
    job = placed.job
    (m, n, _), entries = job.sizes, _entries(job, lambda length: length)
    pitch = job.entries | 1
    launch = Launch(blocks_for(job.batch, SMALL_BLOCK), SMALL_BLOCK, pitch * width * SMALL_BLOCK)
    # Of the short rows, few entries are live at a time.
    words = (entries - 7 * n) * width // 4
    if words > _THREAD_WORDS or m > _MOST_THREAD_ROWS or launch.shared_bytes > card.shared_bytes:
        return None
    source = _source(
        "factors_thread",
        width,
        f"{_name(job.operation)} of {m}x{n}",
        job.operation,
        job.mode.imaginary,
        TS_OPERATION=job.operation,
        TS_ROWS=m,
        TS_COLUMNS=n,
        TS_WORKSPACE=entries,
        TS_SLOTS=sum(1 << slot for slot in job.strides),
    )
    return Step(source, "factors", launch, (placed, pitch, job.operation))


def _block_step(placed: PlacedJob, card: Card, workspace: Workspace) -> Step:
    """Return the launch with a team for each item, and if it can a group for each column pair."""
    job, width = placed.job, workspace.width
    (m, n, _), entries = job.sizes, _entries(job, padded)
    length = n if job.operation == Factoring.WIDE_QR else max(m, n)
    group = power_of_two(blocks_for(length, _ENTRIES_OF_THREAD), _LEAST_GROUP, 32)
    threads = min(group * power_of_two(n // 2, 1, MOST_THREADS), MOST_THREADS)
    launch, memory, entries = launch_of_teams(job.batch, threads, entries, card, workspace)
    is_global, team = memory is not None, (threads, group) if job.specializes else None
    source = factors_block_source(width, job.operation, job.mode.imaginary, is_global, team)
    fields = placed, memory, entries, job.operation, threads, group, int(is_global)
    return Step(source, "factors", launch, fields, (job.operation, threads > 32))


def factor_step(job: Job, card: Card, workspace: Workspace) -> Step:
    addresses = {slot: Address(slot) for slot in job.strides}
    for slot in set(COMPLEX_SLOTS) & set(addresses) if job.mode.imaginary else ():
        addresses[slot + 1] = Address(slot, workspace.width)
    placed = PlacedJob(job, addresses)
    own = _thread_step(placed, workspace.width, card) if job.specializes else None
    return own or _block_step(placed, card, workspace)
