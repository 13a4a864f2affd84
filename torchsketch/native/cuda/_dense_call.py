"""Runs the launches of a dense job on arrays."""

from __future__ import annotations

from typing import Any

from torchsketch._core import Arrays, Backend
from torchsketch.native.cuda._dense_steps import Steps
from torchsketch.native.cuda._driver import Device
from torchsketch.native.cuda._program import regime
from torchsketch.native.cuda._steps import WORKSPACE, Argument, blocks_for
from torchsketch.native.jobs import Wiring

# A kernel must ask for more shared memory than this, which a device may get wrong on its own.
_USUAL_SHARED_BYTES = 48 * 1024


class CudaCall:
    """The BoundKernels of a GPU. It may be called once its `regime` has loaded."""

    def __init__(self, backend: Backend, device: Device, steps: Steps, wiring: Wiring) -> None:
        self._backend, self._wiring, self.steps = backend, wiring, steps
        self._launches = [(x.entry, x.launch, Argument(x)) for x in steps.steps]
        self._workspace_words = blocks_for(steps.workspace_bytes, 8)
        asks_for_memory = [x.launch.shared_bytes > _USUAL_SHARED_BYTES for x in steps.steps]
        manner = *asks_for_memory, *[x.manner for x in steps.steps], *[x[1] for x in wiring.outputs]
        self.regime = regime(device, [x.source for x in steps.steps], manner)

    @property
    def name(self) -> str:
        labels = dict.fromkeys(x.source.label for x in self.regime.programs)
        return "portable" if self.regime.failure else f"cuda ({'; '.join(labels)})"

    def __call__(self, arrays: Arrays) -> tuple[Arrays, int]:
        backend, like, (inputs, outputs, count) = self._backend, arrays[0], self._wiring
        # The last place among the results holds an output that is not returned.
        bases, results = [0] * (WORKSPACE + 1), list[Any]([None] * (count + 1))
        for position, slot in inputs:
            bases[slot] = backend.address(arrays[position])
        for position, slot, allocate in outputs:
            results[position] = allocate()
            bases[slot] = backend.address(results[position])
        if self._workspace_words:
            # The allocator reuses this memory only for later work on the same stream.
            workspace = backend.empty((self._workspace_words,), like, backend.xp.int64)
            bases[WORKSPACE] = backend.address(workspace)
        stream = backend.cuda_stream(like)
        for program, (entry, launch, argument) in zip(
            self.regime.programs, self._launches, strict=True
        ):
            program.launch(entry, launch, stream, argument.filled(bases))
        return tuple(results[:-1]), 0
