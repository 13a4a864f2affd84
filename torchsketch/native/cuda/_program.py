"""A source's kernels on one device, which run only after they have passed a comparison."""

from __future__ import annotations

import sys
import threading
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from typing import Any

from torchsketch._core import Array, Backend, warn_caller
from torchsketch.native.cuda import _cache, _driver, _nvrtc
from torchsketch.native.cuda._driver import Device, Launch
from torchsketch.native.cuda._nvrtc import CudaError, Source
from torchsketch.native.jobs import KernelWarning, Mismatch, choice

# A longer first use is explained to the user.
_PATIENCE_SECONDS = 2.0
_PASSED = b"passed"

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
        self._image: Future[bytes] | None = None

    def start(self) -> Future[bytes]:
        """Have another thread compile it, or read it from the cache."""
        if self._image is None:
            architecture = self.device.architecture
            self._image = _nvrtc.compilers().submit(_nvrtc.image_for, self.source, architecture)
        return self._image

    def load(self) -> None:
        if not self._functions:
            self._functions = self.device.load(self.start().result(), self.source.entries())

    def launch(self, entry: str, shape: Launch, stream: int, argument: bytes) -> None:
        self.device.launch(self._functions[entry], shape, stream, argument)


@contextmanager
def _explaining_a_long_wait(program: Program) -> Iterator[None]:
    line = (
        f"torchsketch is compiling and checking its kernel '{program.source.label}' for "
        f"{program.device.name}. This happens once: the result is kept in {_cache.cache_folder()}."
    )
    timer = threading.Timer(_PATIENCE_SECONDS, lambda: print(line, file=sys.stderr, flush=True))
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


class Regime:
    """Programs that are used together in one way. They are trusted only after a comparison."""

    def __init__(self, programs: Sequence[Program], manner: Hashable) -> None:
        self.programs, self.is_verified, self._is_comparing = programs, False, False
        self._manner = manner
        self._own_failure: Exception | None = None

    @property
    def failure(self) -> Exception | None:
        return next((x.failure for x in self.programs if x.failure), self._own_failure)

    def start(self) -> None:
        """Begin to compile all programs side by side, and do not wait for them."""
        with _first_use:
            for program in self.programs:
                program.start()

    def _verdict_key(self) -> str:
        """Return the name of the cache's entry that says that these very kernels passed here."""
        device = self.programs[0].device
        images = [_nvrtc.image_key(x.source, device.architecture) for x in self.programs]
        return _cache.key_of(images, self._manner, device.name, device.driver_version)

    @contextmanager
    def first_use(self, stream: int) -> Iterator[bool]:
        """Load the programs, and yield whether the block is to compare them with the portable path.

        The block objects by raising Mismatch. Whatever it raises becomes a warning and the
        `failure`. It reads results on the host, so it is not asked to during a stream capture.
        """
        with _first_use, ExitStack() as waiting:
            is_due = False
            if not (self.failure or self.is_verified or self._is_comparing):
                waiting.enter_context(_explaining_a_long_wait(self.programs[0]))
                with self._recording_failure():
                    self.start()
                    for program in self.programs:
                        program.load()
                    self.is_verified = _cache.read(self._verdict_key()) == _PASSED
                    is_due = not (self.is_verified or self.programs[0].device.is_capturing(stream))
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
                _cache.write(self._verdict_key(), _PASSED)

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
        REGIMES.setdefault(key, Regime(programs, manner))
    return REGIMES[key]
