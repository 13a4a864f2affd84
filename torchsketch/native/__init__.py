"""Runs the compiled kernels on the CPU or CUDA. Which ones run is decided above this package."""

from torchsketch.native._binding import (
    BoundKernels,
    bind,
    has_fast_double,
    kernel_context,
    kernel_place,
)
from torchsketch.native._cpu import host_extension, instruction_set, instruction_sets, thread_count
from torchsketch.native._family import Runner, host_runner, runner
from torchsketch.native._residual import (
    MOST_RESIDUAL_NRHS,
    residual_by_kernel,
    residual_kernel_serves,
)
from torchsketch.native._sparse_rows import SparseRows
from torchsketch.native.cuda import (
    Launch,
    Regime,
    SketchLaunch,
    dense_launch,
    has_cuda_kernels,
    sparse_launch,
    stream_launch,
)
from torchsketch.native.jobs import (
    Algorithm,
    Job,
    Kernel,
    KernelWarning,
    Mismatch,
    Slot,
    Wiring,
    choosing,
    declared_enum,
    declared_struct,
    item_stride,
    lay_out,
    slots_named,
)
