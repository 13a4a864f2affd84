"""The compiled kernels: loading them, laying out their jobs, and running those."""

from torchsketch.backends.native._cpu import (
    host_extension,
    instruction_set,
    instruction_sets,
    thread_count,
)
from torchsketch.backends.native._dense_kernels import kernel_place
from torchsketch.backends.native._dense_plans import DenseRequest, kernels_serving, run_dense
from torchsketch.backends.native._family import runner, source_of
from torchsketch.backends.native._residual import (
    MOST_RESIDUAL_NRHS,
    residual_by_kernel,
    residual_kernel_serves,
)
from torchsketch.backends.native._signs import (
    GAUSSIAN,
    SIGN_CODES,
    WORDS,
    Signs,
    compare_sketch_kernel,
    dense_times_signs,
    generate_stream,
    sign_rows,
    sparse_times_signs,
    stream_dtype,
)
from torchsketch.backends.native._sparse_rows import SparseRows
from torchsketch.backends.native.jobs import (
    GRADIENT,
    PINV,
    SOLVE_TALL,
    SOLVE_WIDE,
    Algorithm,
    KernelWarning,
    Mismatch,
    Sizes,
    Task,
    choosing,
    require_agreement,
)

__all__ = [
    "GAUSSIAN",
    "GRADIENT",
    "MOST_RESIDUAL_NRHS",
    "PINV",
    "SIGN_CODES",
    "SOLVE_TALL",
    "SOLVE_WIDE",
    "WORDS",
    "Algorithm",
    "DenseRequest",
    "KernelWarning",
    "Mismatch",
    "Signs",
    "Sizes",
    "SparseRows",
    "Task",
    "choosing",
    "compare_sketch_kernel",
    "dense_times_signs",
    "generate_stream",
    "host_extension",
    "instruction_set",
    "instruction_sets",
    "kernel_place",
    "kernels_serving",
    "require_agreement",
    "residual_by_kernel",
    "residual_kernel_serves",
    "run_dense",
    "runner",
    "sign_rows",
    "source_of",
    "sparse_times_signs",
    "stream_dtype",
    "thread_count",
]
