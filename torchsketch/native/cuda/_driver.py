"""Devices, modules and launches, through the CUDA driver API.

torch and CuPy both work in a device's primary context, so kernels are loaded there, and the
calling thread's own context is left as it was found.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torchsketch.native.cuda._nvrtc import bindings, call


class Launch(NamedTuple):
    blocks: int
    threads: int
    shared_bytes: int = 0


@functools.cache
def _driver() -> Any:
    driver = bindings("driver")
    call(driver, "cuInit", 0)
    return driver


def _call(function: str, *arguments: Any) -> Any:
    return call(_driver(), function, *arguments)


def device_count() -> int:
    return int(_call("cuDeviceGetCount"))


class Device:
    def __init__(self, index: int) -> None:
        self.index, self._handle = index, _call("cuDeviceGet", index)
        self.name = _call("cuDeviceGetName", 256, self._handle).partition(b"\0")[0].decode()
        major, minor = (self._attribute(f"COMPUTE_CAPABILITY_{x}") for x in ("MAJOR", "MINOR"))
        self.architecture = f"sm_{major}{minor}"
        self.driver_version = int(_call("cuDriverGetVersion"))
        self.shared_bytes = self._attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN")
        self.multiprocessors = self._attribute("MULTIPROCESSOR_COUNT")
        #: How many times slower than float32 it runs float64.
        self.double_slowdown = self._attribute("SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO")

    def _attribute(self, name: str) -> int:
        attribute = getattr(_driver().CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return int(_call("cuDeviceGetAttribute", attribute, self._handle))

    @functools.cached_property
    def _context(self) -> Any:
        return _call("cuDevicePrimaryCtxRetain", self._handle)

    @contextmanager
    def _current(self) -> Iterator[None]:
        _call("cuCtxPushCurrent", self._context)
        try:
            yield
        finally:
            _call("cuCtxPopCurrent")

    def free_bytes(self) -> int:
        with self._current():
            return int(_call("cuMemGetInfo")[0])

    def is_capturing(self, stream: int) -> bool:
        with self._current():
            return bool(_call("cuStreamIsCapturing", _driver().CUstream(stream)))

    def load(self, image: bytes, entries: tuple[str, ...]) -> dict[str, Any]:
        """Return the named kernels of a module.

        It stays loaded, as captured graphs may refer to it.
        """
        driver = _driver()
        limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
        # Loading puts nothing on a stream, but a capture in its strict mode might forbid it.
        relaxed = driver.CUstreamCaptureMode.CU_STREAM_CAPTURE_MODE_RELAXED
        with self._current():
            mode = _call("cuThreadExchangeStreamCaptureMode", relaxed)
            try:
                module = _call("cuModuleLoadData", image)
                functions = {x: _call("cuModuleGetFunction", module, x.encode()) for x in entries}
                for function in functions.values():
                    _call("cuFuncSetAttribute", function, limit, self.shared_bytes)
            finally:
                _call("cuThreadExchangeStreamCaptureMode", mode)
        return functions

    def launch(self, function: Any, shape: Launch, stream: int, argument: bytes) -> None:
        """Launch a kernel on its one struct, which the driver copies before this returns."""
        pointers = ctypes.c_char_p(argument)
        grid, block = (shape.blocks, 1, 1), (shape.threads, 1, 1)
        rest = shape.shared_bytes, _driver().CUstream(stream), ctypes.addressof(pointers), 0
        with self._current():
            _call("cuLaunchKernel", function, *grid, *block, *rest)


@functools.cache
def cuda_device(index: int) -> Device:
    return Device(index)
