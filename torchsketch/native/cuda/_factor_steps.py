"""A decomposition on CUDA is one launch: a thread, part of a warp or a block for each matrix."""

from __future__ import annotations

from collections.abc import Callable

from torchsketch.native.cuda._driver import Launch
from torchsketch.native.cuda._nvrtc import source_of
from torchsketch.native.cuda._steps import (
    MOST_THREADS,
    PARTIAL_SUMS,
    SMALL_BLOCK,
    Address,
    Card,
    PlacedJob,
    Step,
    Workspace,
    blocks_for,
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
#: The options that a team gives factors_block.cu, and the fields of its argument that repeat them.
FACTOR_TEAM_OPTIONS = {
    "TS_OPERATION": "arguments.operation",
    "TS_THREADS": "arguments.threads",
    "TS_GROUP": "arguments.group",
    "TS_GLOBAL": "arguments.is_global",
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


def _kind(job: Job) -> tuple[str, dict[str, object]]:
    """Return the start of a label, and the options that both kernels have."""
    is_gradient, is_complex = job.operation >= Factoring.SVD_GRADIENT, job.mode.imaginary
    label = "complex " * is_complex + list(vars(Factoring))[job.operation].lower().replace("_", " ")
    return label, {"TS_IS_GRADIENT": int(is_gradient), "TS_COMPLEX": is_complex}


def _thread_step(placed: PlacedJob, width: int, card: Card) -> Step | None:
    job = placed.job
    (m, n, _), entries = job.sizes, _entries(job, lambda length: length)
    pitch = job.entries | 1
    launch = Launch(blocks_for(job.batch, SMALL_BLOCK), SMALL_BLOCK, pitch * width * SMALL_BLOCK)
    # Of the short rows, few entries are live at a time.
    words = (entries - 7 * n) * width // 4
    if words > _THREAD_WORDS or m > _MOST_THREAD_ROWS or launch.shared_bytes > card.shared_bytes:
        return None
    label, options = _kind(job)
    source = source_of(
        "factors_thread",
        width,
        f"{label} of {m}x{n}",
        **options,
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
    entries += (threads - entries) % 32 if threads < 32 else 0  # Teams start in different banks.
    teams = max(SMALL_BLOCK // threads, 1) if threads <= 32 else 1
    shared, memory, blocks = (
        (PARTIAL_SUMS + teams * entries) * width,
        None,
        blocks_for(job.batch, teams),
    )
    if is_global := shared > card.shared_bytes:
        shared, blocks = PARTIAL_SUMS * width, min(blocks, 2 * card.multiprocessors)
        memory = workspace.take(blocks * teams * entries * width)
    (label, options), team = _kind(job), (job.operation, threads, group, int(is_global))
    label += f" by {threads} threads in groups of {group}" + ", in global memory" * is_global
    source = source_of(
        "factors_block",
        width,
        label,
        **options,
        **dict(zip(FACTOR_TEAM_OPTIONS, team, strict=True)),
    )
    return Step(
        source, "factors", Launch(blocks, teams * threads, shared), (placed, memory, entries, *team)
    )


def factor_step(job: Job, card: Card, workspace: Workspace) -> Step:
    addresses = {slot: Address(slot) for slot in job.strides}
    for slot in set(COMPLEX_SLOTS) & set(addresses) if job.mode.imaginary else ():
        addresses[slot + 1] = Address(slot, workspace.width)
    placed = PlacedJob(job, addresses)
    return _thread_step(placed, workspace.width, card) or _block_step(placed, card, workspace)
