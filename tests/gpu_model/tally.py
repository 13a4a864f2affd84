"""Runs a function of CPU tensors as if on a card, and tallies its launches and library calls."""

import contextlib
import functools
import math
from typing import NamedTuple

import pytest
import torch
from support import emulator
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from gpu_model import cards
from gpu_model.device import CountingDevice, compiled
from torchsketch.backends.torch import _backend, _internals
from torchsketch.linalg import _plan
from torchsketch.native.cuda import _driver, _nvrtc, _program

# Enough for some whole blocks of every launch, and for all blocks of a small one.
_BUDGET = 1_000_000
_HOST_READS = ("_local_scalar_dense", "nonzero", "masked_select", "equal", "is_nonzero")
_ALLOCATIONS = ("empty", "empty_like", "new_empty", "empty_strided")
_QUERIES = ("_unsafe_view", "dense_dim")
_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")


# Golub and Van Loan's operations for an m x n matrix, m >= n; and whether the library takes a whole
# batch at once at any size, and not only up to 32 columns.
_FACTORIZATIONS = {
    "geqrf": (lambda m, n: 2 * m * n**2 - 2 * n**3 / 3, False),
    "linalg_qr": (lambda m, n: 4 * m * n**2 - 4 * n**3 / 3, False),
    "_linalg_svd": (lambda m, n: min(14 * m * n**2 + 7 * n**3, 6 * m * n**2 + 20 * n**3), False),
    "_linalg_eigh": (lambda m, n: 9 * n**3, True),
    "linalg_inv_ex": (lambda m, n: 2 * n**3, True),
    "_linalg_solve_ex": (lambda m, n: 2 * n**3 / 3, True),
}


class LibraryCall(NamedTuple):
    name: str
    bytes: int
    operations: float
    pipe: str
    #: How many steps must follow each other, each of which costs as much as a launch.
    steps: int = 1

    @property
    def is_factorization(self):
        return self.name in _FACTORIZATIONS

    def seconds(self, card):
        share = cards.FACTORIZATION_SHARE if self.is_factorization else cards.PRODUCT_SHARE
        moving = self.bytes / (cards.STREAMING_SHARE * card.bytes_per_second)
        working = self.operations / (share * card.peak(self.pipe))
        return max(self.steps * cards.LAUNCH_SECONDS, cards.LAUNCH_SECONDS + max(moving, working))


def _work_of(name, args, result):
    """The operations and the steps of a call. A loop over the batch has a step for each column."""
    if name in _PRODUCTS:
        return 2 * result.numel() * args[-1].shape[-2] * (4 if result.is_complex() else 1), 1
    if name == "linalg_solve_triangular":
        return result.numel() * args[0].shape[-1], 1
    if name not in _FACTORIZATIONS:
        return 0, 1
    (operations, is_batched), A = _FACTORIZATIONS[name], args[0]
    (n, m), items = sorted(A.shape[-2:]), math.prod(A.shape[:-2])
    steps = 1 if is_batched or m <= 32 else items * n
    if name == "linalg_qr":  # cuSOLVER forms one Q at a time.
        steps = max(steps, items)
    return items * operations(m, n) * (4 if A.is_complex() else 1), steps


def _distinct_bytes(x):
    return x.element_size() * math.prod(
        n for n, step in zip(x.shape, x.stride(), strict=True) if step
    )


class Tally(TorchDispatchMode):
    def __init__(self, device):
        super().__init__()
        self.device, self.card = device, device.card
        self.kernels, self.calls, self.host_reads = [], [], 0
        self.is_counting = True

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        if name in _ALLOCATIONS:
            return result.zero_()  # for the sake of the blocks that are not run
        if self.is_counting and name in _HOST_READS:
            self.host_reads += 1
        elif self.is_counting and not function.is_view and name not in _QUERIES:
            tensors = {id(x): x for x in tree_leaves((args, result)) if torch.is_tensor(x)}.values()
            operations, steps = _work_of(name, args, result)
            pipe = "double" if any(x.dtype == torch.float64 for x in tensors) else "single"
            self.calls.append(
                LibraryCall(name, sum(map(_distinct_bytes, tensors)), operations, pipe, steps)
            )
        return result

    @contextlib.contextmanager
    def paused(self, whole=False):
        """Counts nothing. With `whole`, launches run all their blocks."""
        before = self.is_counting, self.device.budget, self.device.launches
        self.is_counting, self.device.launches = False, []
        self.device.budget = 2**62 if whole else self.device.budget
        try:
            yield
        finally:
            self.is_counting, self.device.budget, self.device.launches = before

    @property
    def launches(self):
        return len(self.kernels) + len(self.calls)

    @property
    def main_kernel(self):
        """The launch of ours that issues the most instructions, if there is any."""
        return max(self.kernels, key=lambda x: x.instructions["issue"], default=None)

    @property
    def seconds(self):
        waiting = self.host_reads * cards.HOST_READ_SECONDS
        return waiting + sum(x.seconds(self.card) for x in (*self.kernels, *self.calls))


@functools.cache
def _device_and_programs(card_name):
    card = next(x for x in (cards.A100, cards.RTX_4090, cards.A6000) if x.name == card_name)
    return CountingDevice(card), {}


@contextlib.contextmanager
def on_card(card, budget=_BUDGET, compares=False, samples=False):
    """Gives the Tally. With `compares`, kernels first pass their comparisons, uncounted.

    With `samples`, the blocks that are run are spread over each launch, and a launch that repeats
    another is not run again.
    """
    device, programs = _device_and_programs(card.name)
    tally, first_use, to_host = (
        Tally(device),
        _program.Regime.first_use,
        _backend.TorchBackend.to_host,
    )
    device.budget, device.launches = budget, tally.kernels
    device.sampled = {} if samples else None

    @contextlib.contextmanager
    def first_use_apart(regime, stream):
        with tally.paused(whole=True), first_use(regime, stream) as is_due:
            yield is_due and compares

    def read(backend, x):
        tally.host_reads += tally.is_counting
        return to_host(backend, x)

    with pytest.MonkeyPatch.context() as patch:
        emulator.move_arrays_to_device(patch, fresh=True)
        patch.setattr(_program, "PROGRAMS", programs)
        patch.setattr(_plan.Plan, "_start_backward_kernels", lambda *_: None)
        patch.setattr(_program.Regime, "first_use", first_use_apart)
        patch.setattr(_driver, "cuda_device", lambda index: device)
        patch.setattr(_nvrtc, "image_for", compiled)
        patch.setattr(_backend.TorchBackend, "is_readable", lambda self, x: False)
        patch.setattr(_backend.TorchBackend, "to_host", read)
        # With a dispatch mode in sight, the tally would see only our operator and not its inside.
        patch.setattr(_internals, "_dispatch_modes", lambda: 0)
        with tally:
            yield tally
