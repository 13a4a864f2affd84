"""Compiles the sources in kernels/cuda with NVRTC."""

from __future__ import annotations

import functools
import hashlib
import importlib
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from torchsketch.native.cuda import _cache
from torchsketch.native.jobs import kernel_folder

# Each takes some hundred megabytes.
_MOST_COMPILERS = 8


class CudaError(RuntimeError):
    """NVRTC or the driver is missing, or refused a request."""


class Source(NamedTuple):
    """One file of kernels/cuda with its macros. `label` names it in messages."""

    label: str
    file: str
    macros: tuple[tuple[str, object], ...]

    @property
    def options(self) -> list[str]:
        return [f"-D{name}={value}" for name, value in self.macros]

    def entries(self) -> tuple[str, ...]:
        """Return the names of its kernels."""
        text = (kernel_folder() / "cuda" / self.file).read_text()
        return tuple(re.findall(r"__global__ void\s+(?:__launch_bounds__\(.*?\))?\s*(\w+)\(", text))


def source_of(name: str, width: int, label: str = "", **macros: object) -> Source:
    """Return the file `name`.cu, for real numbers of `width` bytes."""
    real = "float" if width == 4 else "double"
    label = f"{name.replace('_', ' ')} float{8 * width}" + (label and f", {label}")
    return Source(label, f"{name}.cu", (("TS_REAL", real), *macros.items()))


class Resources(NamedTuple):
    """The most that any kernel of a source takes. All but registers are in bytes."""

    registers: int
    static_shared: int
    stack: int
    spills: int


class Binary(NamedTuple):
    #: Machine code, or PTX for a card that is newer than NVRTC.
    image: bytes
    log: str
    #: What the machine code was assembled from.
    ptx: bytes = b""

    def resources(self) -> Resources:
        patterns = (
            r"Used (\d+) reg",
            r"(\d+) bytes smem",
            r"(\d+) bytes stack",
            r"(\d+) bytes spill",
        )
        if not re.search(patterns[0], self.log):
            raise CudaError(f"the compiler did not report its resources: {self.log!r}")
        return Resources(*(max(map(int, re.findall(p, self.log)), default=0) for p in patterns))


def bindings(name: str) -> Any:
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError as error:
        raise CudaError(
            f"cuda-bindings is not usable ({error}); install torchsketch with its extra "
            "[cuda12] or [cuda13]"
        ) from error


def call(module: Any, function: str, *arguments: Any) -> Any:
    """Call into cuda-bindings, and return the results that follow its status."""
    try:
        status, *results = getattr(module, function)(*arguments)
    except (RuntimeError, OSError) as error:  # the shared library is missing
        raise CudaError(str(error).strip().splitlines()[0]) from error
    if status:
        raise CudaError(f"{function} failed with {getattr(status, 'name', status)}")
    return results[0] if len(results) == 1 else results


@functools.cache
def fingerprint(folder: Path) -> str:
    """Return a digest of every file that a kernel could include."""
    paths = sorted(p for p in folder.rglob("*") if p.suffix in (".h", ".cu"))
    paths = [x for x in paths if x.parent != folder / "cpu"]  # No kernel includes those.
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()


def nvrtc_version() -> str:
    return "{}.{}".format(*call(bindings("nvrtc"), "nvrtcVersion"))


def _read(nvrtc: Any, what: str, program: Any) -> bytes:
    buffer = bytearray(call(nvrtc, f"nvrtcGet{what}Size", program))
    call(nvrtc, f"nvrtcGet{what}", program, buffer)
    return bytes(buffer)


def target_for(architecture: str) -> str:
    """Return the architecture, or the nearest older virtual one if NVRTC is too old to know it.

    The driver then finishes the compilation.
    """
    known, number = call(bindings("nvrtc"), "nvrtcGetSupportedArchs"), architecture[3:]
    if not re.fullmatch(r"sm_\d+", architecture) or int(number) in known:
        return architecture
    older = [x for x in known if x < int(number)]
    return f"compute_{max(older)}" if older else architecture


def _options(source: Source, architecture: str) -> list[str]:
    fixed = ["--std=c++17", "--device-as-default-execution-space", "--ptxas-options=-v"]
    # NVRTC's own cache would start the driver, and a hit in it reports no registers.
    if tuple(call(bindings("nvrtc"), "nvrtcVersion")) >= (12, 9):
        fixed.append("--no-cache")
    return [*fixed, f"--gpu-architecture={target_for(architecture)}", *source.options]


def compile_afresh(source: Source, architecture: str) -> Binary:
    nvrtc, path = bindings("nvrtc"), kernel_folder() / "cuda" / source.file
    options = [x.encode() for x in [*_options(source, architecture), f"-I{path.parent}"]]
    program = call(nvrtc, "nvrtcCreateProgram", path.read_bytes(), path.name.encode(), 0, [], [])
    try:
        (failure,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = _read(nvrtc, "ProgramLog", program).rstrip(b"\0").decode(errors="replace").strip()
        if failure:
            raise CudaError(f"NVRTC cannot compile {source.file} for {architecture}: {log[:2000]}")
        ptx, is_virtual = _read(nvrtc, "PTX", program), target_for(architecture) != architecture
        return Binary(ptx if is_virtual else _read(nvrtc, "CUBIN", program), log, ptx)
    finally:
        call(nvrtc, "nvrtcDestroyProgram", program)


def image_key(source: Source, architecture: str) -> str:
    sources, options = fingerprint(kernel_folder()), _options(source, architecture)
    return _cache.key_of(sources, source.file, options, nvrtc_version())


def image_for(source: Source, architecture: str) -> bytes:
    """Return what the driver loads. Of several processes that need it, only one compiles it."""
    key = image_key(source, architecture)
    if (image := _cache.read(key)) is None:
        with _cache.making(key):
            if (image := _cache.read(key)) is None:
                image = compile_afresh(source, architecture).image
                _cache.write(key, image)
    return image


@functools.cache
def compilers() -> ThreadPoolExecutor:
    """Return the threads that compile side by side, which NVRTC does without the GIL."""
    return ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_COMPILERS), "torchsketch-nvrtc")
