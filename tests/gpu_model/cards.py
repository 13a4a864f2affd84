"""The constants of the model. docs/gpu-model.md gives the source of each."""

import math
from typing import NamedTuple


class Card(NamedTuple):
    name: str
    multiprocessors: int
    hertz: float
    bytes_per_second: float
    #: What the L2 cache gives all multiprocessors in a cycle.
    l2_bytes: int
    #: Results of one multiprocessor in a cycle, for each pipe that PIPES names.
    lanes: dict
    #: What one multiprocessor holds.
    shared_bytes: int
    threads: int
    blocks: int

    def resident_blocks(self, threads, registers, shared_bytes):
        """How many a multiprocessor holds. Each warp has its registers from a quarter of it."""
        warps, of_warp = math.ceil(threads / 32), 256 * math.ceil(registers / 8)
        return min(
            self.blocks,
            self.threads // (32 * warps),
            4 * (REGISTERS // 4 // of_warp) // warps,
            self.shared_bytes // (shared_bytes + RESERVED_SHARED_BYTES),
        )

    def peak(self, pipe):
        """Operations a second. A multiply-add is two."""
        return 2 * self.lanes[pipe] * self.multiprocessors * self.hertz


#: Shuffles take the units for "access", as loads and stores do. The latter are counted as they run.
PIPES = ("issue", "single", "double", "whole", "special", "access")

A100 = Card(
    "A100",
    108,
    1.41e9,
    1555e9,
    2560,
    dict(zip(PIPES, (128, 64, 32, 64, 16, 32), strict=True)),
    164 * 1024,
    2048,
    32,
)
#: Like most cards, it runs float64 at 1/64 of its float32 rate.
RTX_4090 = Card(
    "RTX 4090",
    128,
    2.52e9,
    1008e9,
    2048,
    dict(zip(PIPES, (128, 128, 2, 64, 16, 16), strict=True)),
    100 * 1024,
    1536,
    24,
)
#: The card of the published timings.
A6000 = Card(
    "RTX A6000",
    84,
    1.8e9,
    768e9,
    1536,
    dict(zip(PIPES, (128, 128, 2, 64, 16, 16), strict=True)),
    100 * 1024,
    1536,
    16,
)

REGISTERS, RESERVED_SHARED_BYTES, LEAST_L1_BYTES = 65536, 1024, 28 * 1024
#: What a streaming kernel reaches of the bandwidth, and a library's product of the peak rate.
STREAMING_SHARE, PRODUCT_SHARE = 0.9, 0.6
#: What the library's factorizations reach of the peak rate. CuPy's published 8.4 ms for `eigh` of
#: 500 of 100x100 are this share of an A100's, at 9 n^3 operations each.
FACTORIZATION_SHARE = 0.0275
LAUNCH_SECONDS, HOST_READ_SECONDS = 5e-6, 10e-6
#: In cycles: shared memory, the L1 and L2 caches, and device memory.
MEMORY_LATENCIES = 30, 30, 214, 436


class Cost(NamedTuple):
    """Of one PTX instruction: its cycles of latency, and the machine instructions in each pipe."""

    latency: int = 0
    single: int = 0
    double: int = 0
    whole: int = 0
    special: int = 0
    access: int = 0
    other: int = 0

    def uses(self):
        return sum(self[1:]), *self[1:-1]


_FREE = ("mov", "pack", "unpack")
_BY_OPERATION = {
    "bra": Cost(10, other=1),
    "barrier": Cost(30, other=1),
    "warp_barrier": Cost(other=1),
    "ld": Cost(other=1),
    "st": Cost(other=1),
    "shfl": Cost(30, access=1),
    "vote": Cost(12, whole=1),
    **dict.fromkeys(("popc", "clz", "brev", "bfind", "lg2", "ex2", "rsqrt"), Cost(18, special=1)),
}
# The assembler turns a quotient or a root into an approximation and Newton's steps.
_QUOTIENTS = {
    "f32": Cost(50, single=6, whole=1, special=1, other=2),
    "f64": Cost(112, double=8, whole=3, special=1, other=2),
    "32": Cost(100, whole=17, special=3),
    "64": Cost(300, whole=70, special=3),
}


def cost_of(operation, types):
    """`types` are those of the result and, for a conversion, of the source."""
    name, kind = operation.partition("_")[0], types[0] if types else ""
    if name in _FREE or (name in ("neg", "abs") and kind[0] == "f"):
        return Cost()
    if found := _BY_OPERATION.get(operation) or _BY_OPERATION.get(name):
        return found
    if name in ("div", "rem", "rcp", "sqrt"):
        return _QUOTIENTS.get(kind) or _QUOTIENTS["64" if kind.endswith("64") else "32"]
    if name == "cvt" and any(x[0] == "f" for x in types):
        return Cost(18, special=1, double=int("f64" in types))
    if kind == "f64" and name != "selp":
        return Cost(8, double=1)
    if kind == "f32" and name in ("add", "sub", "mul", "fma"):
        return Cost(4, single=1)
    if name in ("mul", "mad"):  # Whole numbers are multiplied in the pipe of single precision.
        parts = 3 if kind.endswith("64") else 2 if operation.endswith("wide") else 1
        return Cost(4 * parts, single=parts)
    parts = 1 if name == "cvt" or not kind.endswith("64") else 2
    return Cost(4 * parts, whole=parts)
