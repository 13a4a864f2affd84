"""A dense job on CUDA as a sequence of launches, with the memory that they pass results in."""

from __future__ import annotations

import struct
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from torchsketch.native.cuda._driver import Launch
from torchsketch.native.cuda._nvrtc import Source
from torchsketch.native.jobs import FIRST_ADDRESS, Job, Slot, Strides

_ALIGNMENT = 256


class Card(NamedTuple):
    """What plans need to know of a device."""

    multiprocessors: int
    #: The most that one block may have.
    shared_bytes: int


class Address(NamedTuple):
    """Some bytes past the start of one of the caller's operands, or of the workspace."""

    slot: int
    offset: int = 0


#: In place of a slot.
WORKSPACE = Slot.RANK + 1


class PlacedJob(NamedTuple):
    """A job, and where each of its operands is."""

    job: Job
    addresses: Mapping[int, Address]

    def changed(self, **fields: object) -> PlacedJob:
        return self._replace(job=self.job._replace(**fields))  # type: ignore[arg-type]

    def in_mode(self, **fields: object) -> PlacedJob:
        return self.changed(mode=self.job.mode._replace(**fields))  # type: ignore[arg-type]

    def only(self, *slots: int) -> PlacedJob:
        """Return the job without any other operands than these."""
        kept = [slot for slot in slots if slot in self.addresses]
        job = self.job._replace(strides={slot: self.job.strides[slot] for slot in kept})
        return PlacedJob(job, {slot: self.addresses[slot] for slot in kept})

    def with_operand(self, slot: int, address: Address, strides: Strides) -> PlacedJob:
        job = self.job._replace(strides={**self.job.strides, slot: strides})
        return PlacedJob(job, {**self.addresses, slot: address})


class Workspace:
    """Hands out the parts of one allocation. `width` is the size of a real number of the job."""

    def __init__(self, width: int) -> None:
        self.width, self.bytes = width, 0

    def take(self, size: int) -> Address:
        start, self.bytes = self.bytes, self.bytes + -(-size // _ALIGNMENT) * _ALIGNMENT
        return Address(WORKSPACE, start)

    def add_operand(
        self, placed: PlacedJob, slot: int, shape: tuple[int, int] | None = None
    ) -> PlacedJob:
        """Return the job with a new row-major operand."""
        rows, columns = shape or placed.job.sizes.of(slot)
        address = self.take(
            placed.job.batch * rows * columns * (8 if slot == Slot.RANK else self.width)
        )
        return placed.with_operand(slot, address, Strides(rows * columns, columns, 1))


class Step(NamedTuple):
    source: Source
    entry: str
    launch: Launch
    #: The fields of the kernel's argument: jobs, addresses (None for null) and whole numbers.
    fields: Sequence[PlacedJob | Address | int | None]
    #: What else decides which code of a general kernel runs, and so needs a comparison of its own.
    manner: Hashable = None


class Argument:
    """A step's argument, packed once. Only its addresses change from call to call."""

    def __init__(self, step: Step) -> None:
        self._bytes, self._places = bytearray(), list[tuple[int, int, int]]()
        for field in step.fields:
            start = len(self._bytes)
            if isinstance(field, PlacedJob):
                self._bytes += field.job.packed()
                for slot, address in field.addresses.items():
                    self._places.append((start + FIRST_ADDRESS + 8 * slot, *address))
                continue
            if isinstance(field, Address):
                self._places.append((start, *field))
            self._bytes += struct.pack("q", field if isinstance(field, int) else 0)

    def filled(self, bases: Sequence[int]) -> bytes:
        """Return the argument for the address of each slot, followed by that of the workspace."""
        packed = self._bytes.copy()
        for place, slot, offset in self._places:
            struct.pack_into("Q", packed, place, bases[slot] + offset)
        return bytes(packed)


def blocks_for(count: int, per_block: int) -> int:
    return -(-count // per_block)


def power_of_two(value: int, least: int, most: int) -> int:
    """Return the least power of two from `value` on, within these limits."""
    return min(max(1 << (value - 1).bit_length(), least), most)


def padded(length: int) -> int:
    """Return the stride of a row of a block's workspace, as in kernels/cuda/block_team.h."""
    return (length + 3) // 8 * 8 + 4


#: The entries at the start of a block's shared memory, for its sums.
PARTIAL_SUMS = 8
#: Single threads, and teams that are no larger than a warp, share a block of this size.
SMALL_BLOCK = 64
#: With more threads in a block, each would have too few registers.
MOST_THREADS = 256


def launch_of_teams(
    items: int, threads: int, entries: int, card: Card, workspace: Workspace
) -> tuple[Launch, Address | None, int]:
    """Return a launch with a team for each item, any global memory for them, and a team's entries.

    The workspaces are in shared memory if they fit.
    """
    width, teams = workspace.width, max(SMALL_BLOCK // threads, 1)
    entries += (threads - entries) % 32 if threads < 32 else 0  # Teams start in different banks.
    blocks, shared = blocks_for(items, teams), (PARTIAL_SUMS + teams * entries) * width
    if shared <= card.shared_bytes:
        return Launch(blocks, teams * threads, shared), None, entries
    blocks = min(blocks, 2 * card.multiprocessors)
    memory = workspace.take(blocks * teams * entries * width)
    return Launch(blocks, teams * threads, PARTIAL_SUMS * width), memory, entries
