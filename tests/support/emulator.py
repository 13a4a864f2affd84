"""Puts host arrays on an emulated GPU, behind the real launcher and the real cuda-bindings.

Two things are replaced: NVRTC by the host compiler, and the driver by cuda/emulator/libcuda.cpp.
"""

import atexit
import contextlib
import ctypes
import fcntl
import functools
import hashlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from torchsketch.backends import _numpy
from torchsketch.linalg import _plan, _routes
from torchsketch.native.cuda import _nvrtc, _program
from torchsketch.native.cuda._dense_tiers import TEAM_OPTIONS
from torchsketch.native.cuda._factor_steps import FACTOR_TEAM_OPTIONS

SOURCES = Path(__file__).parents[1] / "cuda" / "emulator"
BUILD = Path(__file__).parents[2] / "build" / "emulator"
STREAM = 0x57
_CACHES = tempfile.TemporaryDirectory()
atexit.register(_CACHES.cleanup)
_LOOPING = (
    "dense",
    "factors",
    "apply_inverse",
    "pinv_gradient",
    "stream",
    "to_real_form",
    "from_real_form",
)

# Shapes fixed at compile time would cost a build each, so most tests read them from the job.
_ANY_SHAPE = {
    "dense_thread.cu": {
        "TS_ROWS": "job.rows",
        "TS_COLUMNS": "job.columns",
        "TS_NRHS": "job.nrhs",
        "TS_WORKSPACE": 400,
    },
    "factors_thread.cu": {
        "TS_ROWS": "arguments.job.rows",
        "TS_COLUMNS": "arguments.job.columns",
        "TS_WORKSPACE": 400,
        "TS_SLOTS": 0x7FFF,
        "TS_OPERATION": "arguments.operation",
    },
    "factors_block.cu": {
        **FACTOR_TEAM_OPTIONS,
        "TS_FIRST": 0,
        "TS_LAST": 99,
        "TS_GLOBAL": "arguments.is_global",
    },
    "dense_block.cu": {**TEAM_OPTIONS, "TS_BLOCK": 0, "TS_RESIDENT": 0},
}


def obstacle():
    """Why the emulator cannot run here, or None."""
    if sys.platform != "linux" or not shutil.which("g++"):
        return "the emulator needs Linux and g++"
    if Path("/dev/nvidiactl").exists():
        return "the emulated driver cannot share a process with a real one"
    return None


@contextlib.contextmanager
def locked(target):
    """Gives a path under BUILD, once no other process is making that file."""
    BUILD.mkdir(parents=True, exist_ok=True)
    with open(target.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield target


def build(text, options, fingerprint=""):
    """A shared library from C++ text. Test processes share the result."""
    own = "".join(path.read_text() for path in sorted(SOURCES.iterdir()))
    key = hashlib.sha256(repr((text, options, fingerprint, own)).encode()).hexdigest()[:16]
    with locked(BUILD / f"{key}.so") as target:
        if not target.exists():
            command = ["g++", "-std=c++17", "-shared", "-fPIC", *options, "-xc++", "-"]
            partial = target.with_suffix(".partial")
            subprocess.run([*command, "-o", partial], input=text, text=True, check=True, env=_env())
            partial.rename(target)
    return target


def _env():
    """The compiler must not inherit a preloaded sanitizer."""
    return {"PATH": str(Path(shutil.which("g++")).parent)}


@functools.cache
def driver():
    text = (SOURCES / "libcuda.cpp").read_text()
    return ctypes.CDLL(str(build(text, ["-O1", "-Wl,-soname,libcuda.so.1", "-ldl"])))


def variable(name):
    """One of the emulated driver's counters and switches."""
    return ctypes.c_long.in_dll(driver(), name)


def host_image(source, architecture, *, sanitizer=None, fixed_shapes=False):
    folder = _nvrtc.kernel_folder()
    path = folder / "cuda" / source.file
    text = f'#include "{SOURCES / "device.h"}"\n#include "{path}"\n'
    text += "".join(f"EMULATE({name})\n" for name in source.entries())
    macros = dict(source.macros) | ({} if fixed_shapes else _ANY_SHAPE.get(source.file, {}))
    options = [
        "-fvisibility=hidden",
        "-fno-strict-aliasing",
        "-fcf-protection=none",
        *(f"-D{k}={v}" for k, v in macros.items()),
    ]
    options += ["-O0", "-g1", f"-fsanitize={sanitizer}"] if sanitizer else ["-Og"]
    return bytes(build(text, options, _nvrtc.fingerprint(folder))) + b"\0"


def move_arrays_to_device(patch, fresh):
    """Makes NumPy arrays, and CPU tensors if torch is loaded, count as arrays on CUDA device 0."""
    backends = [_numpy.NumpyBackend]
    if "torch" in sys.modules:
        from torchsketch.backends.torch._backend import TorchBackend

        backends.append(TorchBackend)
    for backend in backends:
        patch.setattr(backend, "place", lambda self, x: "cuda")
        patch.setattr(backend, "cuda_index", lambda self, x: 0)
        patch.setattr(backend, "cuda_stream", lambda self, x: STREAM)
        patch.setattr(backend, "is_capturing", lambda self, x: False)
    patch.setenv("TORCHSKETCH_KERNELS", "auto")
    patch.setattr(_plan, "_plans", {})
    patch.setattr(_program, "_PATIENCE_SECONDS", 3600)
    patch.setenv(
        "TORCHSKETCH_CACHE_DIR", tempfile.mkdtemp(dir=_CACHES.name) if fresh else _CACHES.name
    )
    if fresh:
        patch.setattr(_program, "PROGRAMS", {})
        patch.setattr(_program, "REGIMES", {})
        patch.setattr(_program, "_warned", set())


def install(patch, *, fresh=False, own_kernels=True, **build_options):
    """With `own_kernels`, the smallest job gets kernels for its shape, as only large ones would."""
    driver()
    if own_kernels:
        patch.setattr(_routes, "_LEAST_OWN_WORK", 0)
        patch.setattr(_routes, "_LEAST_OWN_ITEMS", 0)
    move_arrays_to_device(patch, fresh)
    patch.setattr(_nvrtc, "image_for", functools.partial(host_image, **build_options))


def loop_in_one_block(patch):
    """Gives each kernel that loops over its work one block, so that turn follows turn in it."""
    launch = _program.Program.launch

    def in_one_block(program, entry, shape, *rest):
        macros = dict(program.source.macros)
        has_team_for_each = "TS_THREADS" in macros and macros.get("TS_STOPS_EARLY")
        loops = entry in _LOOPING and not has_team_for_each
        launch(program, entry, shape._replace(blocks=1) if loops else shape, *rest)

    patch.setattr(_program.Program, "launch", in_one_block)
