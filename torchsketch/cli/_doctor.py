"""`torchsketch doctor`: what was found, and whether the kernels are right."""

from __future__ import annotations

import argparse
import platform
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

import torchsketch
from torchsketch._core import ConvergenceError
from torchsketch.bench import Unavailable, installed_versions, platform_named
from torchsketch.cli._families import a_source_of_each_kind, every_source, families
from torchsketch.native import (
    KernelWarning,
    Mismatch,
    choosing,
    instruction_set,
    instruction_sets,
    thread_count,
)
from torchsketch.native.cuda import (
    CudaError,
    Source,
    cache_folder,
    compile_afresh,
    compilers,
    cuda_device,
    device_count,
    general_sources,
    image_for,
    nvrtc_version,
    target_for,
)

Say = Callable[[str], None]


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "doctor", help="list libraries, devices and kernels, and check the kernels"
    )
    parser.add_argument(
        "--compile",
        metavar="ARCH",
        help="instead, compile every CUDA kernel family for an architecture such as sm_80; "
        "this needs no GPU",
    )
    parser.add_argument(
        "--both-precisions",
        action="store_true",
        help="with --compile: build every variant of each family, in float32 and float64",
    )
    parser.add_argument(
        "--warm",
        metavar="ARCH",
        nargs="*",
        help="instead, fill the cache with the CUDA kernels that take every shape: for these "
        "architectures, such as sm_80, or else for the GPUs that are present",
    )
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    if options.warm is not None:
        return warm(options.warm)
    if options.compile is None:
        return 0 if examine(print) else 1
    return compile_all(
        options.compile, every_source() if options.both_precisions else a_source_of_each_kind()
    )


def warm(architectures: Sequence[str]) -> int:
    """Compile the general kernels into the cache, and return the exit status."""
    try:
        present = [] if architectures else map(cuda_device, range(device_count()))
        chosen = dict.fromkeys([*architectures, *(x.architecture for x in present)])
        if not chosen:
            raise CudaError("there is no GPU")
        for architecture in chosen:
            sources = general_sources()
            images = compilers().map(partial(image_for, architecture=architecture), sources)
            progress = tqdm(images, architecture, len(sources), unit="kernel", disable=None)
            size = sum(map(len, progress)) / 1e6
            print(f"{len(sources)} kernels for {architecture}, {size:.0f} MB, in {cache_folder()}")
    except CudaError as error:
        remedy = "" if architectures else "; without a GPU, name an architecture: --warm sm_80"
        print(f"FAILED {error}{remedy}")
        return 1
    return 0


def compile_all(architecture: str, chosen: dict[Source, int]) -> int:
    """`chosen` has the dynamic shared memory of each source."""

    def report(source: Source) -> tuple[bool, str]:
        try:
            binary = compile_afresh(source, architecture)
            if (target := target_for(architecture)) != architecture:
                return True, f"{source.label:62}as PTX for {target}, which the driver finishes"
            used = binary.resources()
        except CudaError as error:
            return False, f"FAILED {error}"
        shared = used.static_shared + chosen[source]
        row = f"{source.label:62}{used.registers:9}{shared:8}{used.stack:7}{used.spills:8}"
        return True, row + ("  it spills, which costs speed" if used.spills else "")

    print(f"{'kernel for ' + architecture:62}registers  shared  stack  spills")
    results = list(compilers().map(report, chosen))
    print("\n".join(dict.fromkeys(row for _, row in results)))
    print("Shared memory, stack and spills are in bytes; shared memory is for a sample shape.")
    return 0 if all(passed for passed, _ in results) else 1


def _first_failure(check: Callable[[], None]) -> Exception | None:
    try:
        check()
    except (Mismatch, CudaError, ConvergenceError) as error:
        return error
    return None


def _examine_cpu(say: Say) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        available = instruction_sets()
    say(f"CPU kernels ({platform.machine()}, {thread_count()} threads)")
    if not available:
        say(f"  FAILED {caught[0].message if caught else 'they could not be loaded'}")
        return False
    healthy = True
    for name in available:
        with choosing(name):
            checks = [partial(f.compare, np.zeros(1, f.dtype)) for f in families() if f.suits_cpu]
            failure = next(filter(None, map(_first_failure, checks)), None)
        say(f"  {name:10} {f'FAILED {failure}' if failure else 'agrees with the portable path'}")
        healthy &= failure is None
    say(f"  in use: {instruction_set() or 'none, as TORCHSKETCH_KERNELS is off'}")
    return healthy


def _examine_device(name: str, index: int, say: Say) -> bool:
    try:
        library = platform_named(name, index)
    except Unavailable as reason:
        say(f"    {name}: absent, as {reason}")
        return True
    failures = 0
    for family in families():
        with choosing("auto"), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", KernelWarning)
            failure: object = _first_failure(
                partial(family.compare, library.array(np.zeros(1, family.dtype)))
            )
        # A kernel that fails at its first use is not run again, and its warning has the cause.
        failure = next((x.message for x in caught if x.category is KernelWarning), failure)
        failures += failure is not None
        say(f"    {name}: {family.label}: {f'FAILED {failure}' if failure else 'agrees'}")
    return not failures


def _examine_cuda(say: Say) -> bool:
    say("CUDA kernels")
    try:
        say(f"  NVRTC {nvrtc_version()}, cache in {cache_folder()}")
    except CudaError as error:
        say(f"  no compiler: {error}")
    try:
        devices = [cuda_device(index) for index in range(device_count())]
    except CudaError as error:
        say(f"  no device: {error}")
        return True
    healthy = True
    for device in devices:
        say(f"  cuda:{device.index} {device.name}, {device.architecture}")
        for name in ("torch-cuda", "cupy"):
            healthy &= _examine_device(name, device.index, say)
    return healthy


def examine(say: Say) -> bool:
    """Whether all checks pass. Each line of the findings goes to `say`."""
    say(f"torchsketch {torchsketch.__version__} on Python {platform.python_version()}")
    say("Libraries")
    for name, version in installed_versions().items():
        say(f"  {name:17} {version or 'not installed'}")
    return all([_examine_cpu(say), _examine_cuda(say)])
