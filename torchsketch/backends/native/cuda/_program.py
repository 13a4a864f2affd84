"""A source's kernels on one device, which run only after they have passed a comparison."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from typing import Any

from torchsketch._core import Array, Backend
from torchsketch.backends.native.cuda import _driver, _nvrtc
from torchsketch.backends.native.cuda._driver import Device, Launch
from torchsketch.backends.native.cuda._nvrtc import CudaError, Source
from torchsketch.backends.native.jobs import KernelWarning, Mismatch, choice

_warned: set[str] = set()


def _warn(what: str, cause: Exception) -> None:
    """Warns once for each cause."""
    if str(cause) not in _warned:
        _warned.add(str(cause))
        warnings.warn(
            f"torchsketch cannot use {what}, so the slower portable path runs: {cause}. "
            "`torchsketch doctor` says more.",
            KernelWarning,
            stacklevel=3,
        )


def device_of(backend: Backend, like: Array) -> Device | None:
    """The device on which kernels can work on this array, or None."""
    if backend.place(like) != "cuda" or choice() == "off":
        return None
    try:
        return _driver.cuda_device(backend.cuda_index(like))
    except CudaError as error:
        _warn("its CUDA kernels", error)
        return None


class Program:
    def __init__(self, device: Device, source: Source, entries: tuple[str, ...]) -> None:
        self.device, self.source, self._entries = device, source, entries
        #: Why the program is not used, once that is known.
        self.failure: Exception | None = None
        self._verified = self._comparing = False
        self._functions: dict[str, Any] = {}
        self._lock = threading.RLock()

    def is_usable(self, backend: Backend, like: Array, compare: Callable[[Array], None]) -> bool:
        """Compiles at first use, and runs `compare(like)`, which raises Mismatch to object.

        The comparison reads results on the host. During a stream capture it cannot, so it
        waits for the first use outside one.
        """
        if self._verified:
            return True
        with self._lock:
            if self.failure is None and not self._verified and not self._comparing:
                self._comparing = True
                try:
                    self._prepare(backend, like, compare)
                except (CudaError, Mismatch, OSError) as error:
                    self.failure = error
                    _warn(f"its kernel '{self.source.label}' on {self.device.name}", error)
                finally:
                    self._comparing = False
            return self.failure is None

    def _prepare(self, backend: Backend, like: Array, compare: Callable[[Array], None]) -> None:
        if not self._functions:
            image = _nvrtc.image_for(self.source, self.device.architecture)
            self._functions = self.device.load(image, self._entries)
        if not self.device.is_capturing(backend.cuda_stream(like)):
            compare(like)
            self._verified = True

    def launch(
        self, entry: str, shape: Launch, backend: Backend, like: Array, argument: bytes
    ) -> None:
        """Runs a kernel on the library's current stream for the device of `like`."""
        self.device.launch(self._functions[entry], shape, backend.cuda_stream(like), argument)


#: Every program that has been asked for.
PROGRAMS: dict[tuple[int, Source], Program] = {}


def program(device: Device, source: Source, entries: tuple[str, ...]) -> Program:
    key = device.index, source
    return PROGRAMS.get(key) or PROGRAMS.setdefault(key, Program(device, source, entries))


def known_program(index: int, source: Source) -> Program | None:
    return PROGRAMS.get((index, source))
