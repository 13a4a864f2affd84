"""A source's kernels on one device, which run only after they have passed a comparison."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torchsketch._core import Array, Backend, warn_caller
from torchsketch.native.cuda import _driver, _nvrtc
from torchsketch.native.cuda._driver import Device, Launch
from torchsketch.native.cuda._nvrtc import CudaError, Source
from torchsketch.native.jobs import KernelWarning, Mismatch, choice

_warned: set[str] = set()
_first_use = threading.RLock()


def _warn(what: str, cause: Exception) -> None:
    """Warn that the portable path runs, once for each cause."""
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
    """Return the device on which kernels can work on this array, or None."""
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
    """Programs that are used together in one way. They are trusted only after a comparison."""

    def __init__(self, programs: Sequence[Program]) -> None:
        self.programs, self.is_verified, self._is_comparing = programs, False, False
        self._own_failure: Exception | None = None

    @property
    def failure(self) -> Exception | None:
        return next((x.failure for x in self.programs if x.failure), self._own_failure)

    @contextmanager
    def first_use(self, stream: int) -> Iterator[bool]:
        """Load the programs, and yield whether the block is to compare them with the portable path.

        The block objects by raising Mismatch. Whatever it raises becomes a warning and the
        `failure`. It reads results on the host, so it is not asked to during a stream capture.
        """
        with _first_use:
            is_due = False
            if not (self.failure or self.is_verified or self._is_comparing):
                with self._recording_failure():
                    for program in self.programs:
                        program.load()
                    is_due = not self.programs[0].device.is_capturing(stream)
            if not is_due:
                yield False
                return
            self._is_comparing = True
            with self._recording_failure():
                try:
                    yield True
                finally:
                    self._is_comparing = False
                self.is_verified = True

    @contextmanager
    def _recording_failure(self) -> Iterator[None]:
        first = self.programs[0]
        try:
            yield
        except (CudaError, Mismatch, OSError) as error:
            first.failure = error
            _warn(f"its kernel '{first.source.label}' on {first.device.name}", error)
        except Exception as error:  # The kernels may be right, and serve other regimes.
            self._own_failure = RuntimeError(f"its comparison raised {error!r}")
            _warn(f"its kernel '{first.source.label}' for this shape", self._own_failure)


#: Every program and regime that has been asked for.
PROGRAMS: dict[tuple[int, Source], Program] = {}
REGIMES: dict[Hashable, Regime] = {}


def regime(device: Device, sources: Sequence[Source], manner: Hashable = None) -> Regime:
    """Return the regime of some sources. `manner` is whatever else decides which code runs."""
    key = device.index, tuple(sources), manner
    if key not in REGIMES:
        programs = [PROGRAMS.setdefault((device.index, x), Program(device, x)) for x in sources]
        REGIMES.setdefault(key, Regime(programs))
    return REGIMES[key]
