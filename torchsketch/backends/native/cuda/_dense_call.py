"""Runs the launches of a dense job on arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchsketch._core import Array, Arrays, Backend
from torchsketch.backends.native.cuda._dense_steps import Steps, dense_steps, sample_rows
from torchsketch.backends.native.cuda._driver import Device
from torchsketch.backends.native.cuda._program import regime
from torchsketch.backends.native.cuda._steps import WORKSPACE, Argument, Card, blocks_for
from torchsketch.backends.native.jobs import Algorithm, Job, Operands, Outcome, Sizes

# A kernel must ask for more shared memory than this, which a device may get wrong on its own.
_USUAL_SHARED_BYTES = 48 * 1024
#: Of a known batch of 8, these are more than one block of such a kernel takes.
MANY_COPIES = 17


class Sample(NamedTuple):
    """A small job that takes the same kernels as a large one."""

    operation: int
    sizes: Sizes
    algorithms: tuple[Algorithm, ...] = ("qr",)
    #: How often the known batch is repeated, to fill a block that takes many items.
    copies: int = 1


class CudaCall:
    """A function of the arguments. It gives None if the kernels turn out not to be usable."""

    def __init__(
        self,
        backend: Backend,
        device: Device,
        found: Steps,
        operands: Operands,
        compare: Callable[[Array], None],
    ) -> None:
        self._backend, self._operands, self._compare = backend, operands, compare
        self._steps = [(x.entry, x.launch, Argument(x)) for x in found.steps]
        self._workspace_words = blocks_for(found.workspace_bytes, 8)
        manner = tuple(x.launch.shared_bytes > _USUAL_SHARED_BYTES for x in found.steps)
        self._regime = regime(device, [x.source for x in found.steps], manner)

    @classmethod
    def planned(
        cls,
        backend: Backend,
        like: Array,
        device: Device,
        job: Job,
        algorithms: Sequence[Algorithm],
        operands: Operands,
        compare: Callable[[Sample, Array], None],
    ) -> CudaCall | None:
        card, width = (
            Card(device.multiprocessors, device.shared_bytes),
            4 if backend.is_single(like.dtype) else 8,
        )
        found = dense_steps(job, algorithms, width, card)
        if found is None:
            return None
        sizes = job.sizes._replace(rows=sample_rows(job, algorithms, width, card))
        fills_blocks = any(
            x.source.file in ("dense_thread.cu", "factors_thread.cu", "one_matrix.cu")
            for x in found.steps
        )
        sample = Sample(job.operation, sizes, tuple(algorithms), MANY_COPIES if fills_blocks else 1)
        return cls(backend, device, found, operands, lambda x: compare(sample, x))

    @property
    def name(self) -> str:
        labels = dict.fromkeys(x.source.label for x in self._regime.programs)
        return "portable" if self._regime.failure else f"cuda ({'; '.join(labels)})"

    def __call__(self, arrays: Arrays) -> Outcome | None:
        backend, like = self._backend, arrays[0]
        if not self._regime.is_usable(backend, like, self._compare):
            return None
        bases, results = [0] * (WORKSPACE + 1), []
        for position, slot in self._operands.inputs:
            bases[slot] = backend.address(arrays[position])
        for slot, allocate in self._operands.outputs:
            results.append(output := allocate())
            bases[slot] = backend.address(output)
        if self._workspace_words:
            # The allocator reuses this memory only for later work on the same stream.
            workspace = backend.empty((self._workspace_words,), like, backend.xp.int64)
            bases[WORKSPACE] = backend.address(workspace)
        stream = backend.cuda_stream(like)
        for program, (entry, launch, argument) in zip(
            self._regime.programs, self._steps, strict=True
        ):
            program.launch(entry, launch, stream, argument.filled(bases))
        return results, False
