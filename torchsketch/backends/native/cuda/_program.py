"""A source's kernels on one device, which run only after they have passed a comparison."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from torchsketch._core import Array, Backend, warn_caller
from torchsketch.backends.native.cuda import _driver, _nvrtc
from torchsketch.backends.native.cuda._driver import Device, Launch
from torchsketch.backends.native.cuda._nvrtc import CudaError, Source
from torchsketch.backends.native.jobs import KernelWarning, Mismatch, choice

_warned: set[str] = set()
_first_use = threading.RLock()


def _warn(what: str, cause: Exception) -> None:
    """Warns once for each cause."""
    if str(cause) not in _warned:
        _warned.add(str(cause))
        warn_caller(
            f"torchsketch cannot use {what}, so the slower portable path runs: {cause}. "
            "`torchsketch doctor` says more.",
            KernelWarning,
        )


def _usable_device(index: int) -> Device | None:
    if choice() == "off":
        return None
    try:
        return _driver.cuda_device(index)
    except CudaError as error:
        _warn("its CUDA kernels", error)
        return None


def has_cuda_kernels(index: int) -> bool:
    return _usable_device(index) is not None


def device_of(backend: Backend, like: Array) -> Device | None:
    """The device on which kernels can work on this array, or None."""
    return _usable_device(backend.cuda_index(like)) if backend.place(like) == "cuda" else None


class Program:
    def __init__(self, device: Device, source: Source) -> None:
        self.device, self.source = device, source
        #: Why the program is not used, once that is known.
        self.failure: Exception | None = None
        self._functions: dict[str, Any] = {}

    def load(self) -> None:
        if not self._functions:
            image = _nvrtc.image_for(self.source, self.device.architecture)
            self._functions = self.device.load(image, self.source.entries())

    def launch(self, entry: str, shape: Launch, stream: int, argument: bytes) -> None:
        self.device.launch(self._functions[entry], shape, stream, argument)


class Regime:
    """Programs that are used together in one way. They run only after passing a comparison."""

    def __init__(self, programs: Sequence[Program]) -> None:
        self.programs, self._verified, self._comparing = programs, False, False
        self._own_failure: Exception | None = None

    @property
    def failure(self) -> Exception | None:
        return next((x.failure for x in self.programs if x.failure), self._own_failure)

    def is_usable(self, backend: Backend, like: Array, compare: Callable[[Array], None]) -> bool:
        """Compiles at first use, and runs `compare(like)`, which raises Mismatch to object.

        The comparison reads results on the host. During a stream capture it cannot, so it
        waits for the first use outside one. No exception of its own reaches the caller.
        """
        if self._verified:
            return True
        with _first_use:
            if self.failure is None and not self._verified and not self._comparing:
                self._comparing, first = True, self.programs[0]
                try:
                    self._prepare(backend, like, compare)
                except (CudaError, Mismatch, OSError) as error:
                    first.failure = error
                    _warn(f"its kernel '{first.source.label}' on {first.device.name}", error)
                except Exception as error:  # The kernels may be right, and serve other regimes.
                    self._own_failure = RuntimeError(f"its comparison raised {error!r}")
                    _warn(f"its kernel '{first.source.label}' for this shape", self._own_failure)
                finally:
                    self._comparing = False
            return self.failure is None

    def _prepare(self, backend: Backend, like: Array, compare: Callable[[Array], None]) -> None:
        for program in self.programs:
            program.load()
        if not self.programs[0].device.is_capturing(backend.cuda_stream(like)):
            compare(like)
            self._verified = True


#: Every program and regime that has been asked for.
PROGRAMS: dict[tuple[int, Source], Program] = {}
REGIMES: dict[Hashable, Regime] = {}


def regime(device: Device, sources: Sequence[Source], manner: Hashable = None) -> Regime:
    """`manner` holds whatever else decides which code of the sources runs."""
    key = device.index, tuple(sources), manner
    if key not in REGIMES:
        programs = [PROGRAMS.setdefault((device.index, x), Program(device, x)) for x in sources]
        REGIMES.setdefault(key, Regime(programs))
    return REGIMES[key]
