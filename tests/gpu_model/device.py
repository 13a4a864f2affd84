"""A stand-in for a CUDA device, which compiles with NVRTC, interprets the PTX, and counts."""

import ctypes
import hashlib
import itertools
import math
import pickle
import re
from typing import NamedTuple

import numpy as np
from support import emulator

from gpu_model import cards, ptx
from torchsketch._core import whole_file
from torchsketch.native.cuda import _nvrtc

# Code for sm_80 runs on both cards as it is.
_ARCHITECTURE = "sm_80"
# A correction is right only for the rows of its Gram matrix, so each of these runs just one slab.
_OVER_THE_SAME_ROWS = "sum_slabs", "sum_pulls"
_RESULTS = [
    "chain_cycles",
    "barriers",
    "blocks_run",
    "all_chain_cycles",
    "l1_cycles",
    "sectors",
    "l2_sectors",
    "device_sectors",
]


class _Launch(ctypes.Structure):
    _fields_ = (
        *((x, ctypes.c_void_p) for x in ("code", "constants")),
        ("argument", ctypes.c_char_p),
        *(
            (x, ctypes.c_longlong)
            for x in ["length", "registers", "blocks", "threads", "shared", "l1", "budget", "step"]
        ),
        ("latencies", ctypes.c_double * 5),
        *((x, ctypes.c_void_p) for x in ("executed", "active_lanes")),
        *((x, ctypes.c_longlong) for x in _RESULTS),
    )


class Counts(NamedTuple):
    """Of one launch. Totals are extrapolated from `blocks_run` blocks."""

    name: str
    blocks: int
    blocks_run: int
    threads: int
    registers: int
    shared_bytes: int
    #: Of one block: the cycles of its longest chain of dependent steps, and its barriers.
    chain_cycles: int
    barriers: int
    #: The mean over all instructions, of 32.
    active_lanes: float
    #: Totals: warp instructions by pipe, and the Traffic of memory.h.
    instructions: dict
    l1_cycles: float
    sectors: float
    l2_sectors: float
    device_sectors: float
    #: Where blocks differ, `chain_cycles` is their mean, and this that of the first and longest.
    longest_chain: int = 0

    def resident_blocks(self, card):
        return card.resident_blocks(self.threads, self.registers, self.shared_bytes)

    def limits(self, card):
        """The seconds that each resource alone would take, on the busiest multiprocessor."""
        turns = math.ceil(self.blocks / card.multiprocessors)
        share = turns / self.blocks
        cycles = {x: count * share * 32 / card.lanes[x] for x, count in self.instructions.items()}
        cycles["l1"] = cycles.pop("access") + self.l1_cycles * share
        cycles["l2"] = 32 * self.l2_sectors / card.l2_bytes
        waves = math.ceil(turns / self.resident_blocks(card))
        cycles["latency"] = max(self.chain_cycles * waves, self.longest_chain)
        memory = 32 * self.device_sectors / (cards.STREAMING_SHARE * card.bytes_per_second)
        return {"memory": memory, **{x: count / card.hertz for x, count in cycles.items()}}

    def seconds(self, card):
        return cards.LAUNCH_SECONDS + max(self.limits(card).values())

    def summary(self, card):
        limits = self.limits(card)
        return (
            f"{self.name}: {self.blocks:,} blocks ({self.blocks_run:,} run) of {self.threads}, "
            f"{self.registers} registers, {self.shared_bytes:,} B shared, chain "
            f"{self.chain_cycles:,} cycles, {self.barriers:,} barriers, {self.active_lanes:.0f} "
            f"lanes, {self.device_sectors:,.0f} sectors; {self.seconds(card) * 1e6:,.0f} us, "
            f"limited by {max(limits, key=limits.get)}"
        )


def compiled(source, architecture=_ARCHITECTURE):
    """Test processes and later runs share the result."""
    path = _nvrtc.kernel_folder() / "cuda" / source.file
    inputs = _nvrtc.fingerprint(_nvrtc.kernel_folder()), path.read_bytes(), source.macros
    key = hashlib.sha256(repr((inputs, architecture, _nvrtc.nvrtc_version())).encode()).hexdigest()
    with emulator.locked(emulator.BUILD / f"{key[:16]}.pickle") as stored:
        if not stored.exists():
            with whole_file(stored, binary=True) as file:
                pickle.dump(_nvrtc.compile_afresh(source, architecture), file)
        return pickle.loads(stored.read_bytes())


class CountingDevice:
    """It has the attributes and methods of the real Device."""

    index, architecture, driver_version = 0, _ARCHITECTURE, 0

    def __init__(self, card):
        self.card, self.name, self.multiprocessors = card, card.name, card.multiprocessors
        self.shared_bytes = card.shared_bytes - cards.RESERVED_SHARED_BYTES
        self.double_slowdown = card.lanes["single"] // card.lanes["double"]
        #: The warp instructions after which a launch starts no further block.
        self.budget = 2**62
        self.launches = []
        #: For kernels whose blocks differ: the counts of each distinct launch so far.
        self.sampled = None

    def free_bytes(self):
        return 32 * 2**30

    def is_capturing(self, stream):
        return False

    def load(self, binary, entries):
        if binary.resources().spills:
            raise RuntimeError(f"{entries} spill registers, which the model leaves out")

        def registers(entry):
            pattern = rf"entry function '{entry}'.*?Used (\d+) reg"
            return int(re.search(pattern, binary.log, re.DOTALL)[1])

        return {
            x: (x, ptx.Kernel(binary.ptx.rstrip(b"\0").decode(), x), registers(x)) for x in entries
        }

    def launch(self, function, shape, stream, argument):
        if self.sampled is None or self.budget == 2**62:
            budget = (
                1 if function[0] in _OVER_THE_SAME_ROWS and self.budget < 2**62 else self.budget
            )
            self.launches.append(self._counts(function, shape, argument, budget))
            return
        key = function[0], shape, argument
        if key not in self.sampled:
            # Multiples of the golden ratio spread evenly, however few of them are taken.
            step = next(
                x
                for x in itertools.count(int(0.618 * shape.blocks) + 1)
                if math.gcd(x, shape.blocks) == 1
            )
            longest = self._counts(function, shape, argument, 1).chain_cycles
            counts = self._counts(function, shape, argument, self.budget, step)
            self.sampled[key] = counts._replace(longest_chain=longest)
        self.launches.append(self.sampled[key])

    def _counts(self, function, shape, argument, budget, step=0):
        name, kernel, registers = function
        code, (executed, active) = kernel.timed_for(self.card), np.zeros((2, len(kernel.code)), int)
        resident = self.card.resident_blocks(shape.threads, registers, shape.shared_bytes)
        if not resident:
            raise RuntimeError(f"a block of {name} does not fit a multiprocessor")
        resident = min(resident, math.ceil(shape.blocks / self.multiprocessors))
        l1_bytes = (self.card.shared_bytes + cards.LEAST_L1_BYTES) // resident - shape.shared_bytes
        run = _Launch(
            *(code.ctypes.data, kernel.constants.ctypes.data, argument),
            *(len(code), len(kernel.constants), *shape, l1_bytes, budget, step),
            *(
                (*cards.MEMORY_LATENCIES, 32 / self.card.lanes["access"]),
                executed.ctypes.data,
                active.ctypes.data,
            ),
        )
        if failure := ptx.interpreter().run(ctypes.byref(run)):
            raise RuntimeError(f"{name}: {failure.decode()}")
        scale, issued = shape.blocks / run.blocks_run, kernel.uses[:, 0]
        chain = run.all_chain_cycles // run.blocks_run if step else run.chain_cycles
        return Counts(
            *(name, shape.blocks, run.blocks_run, shape.threads, registers, shape.shared_bytes),
            *(chain, run.barriers, float(active @ issued / (executed @ issued))),
            dict(zip(cards.PIPES, (scale * (executed @ kernel.uses)).tolist(), strict=True)),
            *(scale * getattr(run, x) for x in _RESULTS[4:]),
        )
