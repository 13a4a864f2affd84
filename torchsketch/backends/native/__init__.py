"""The compiled kernels: loading them, laying out their jobs, and running those."""

from torchsketch.backends.native._cpu import (
    host_extension,
    instruction_set,
    instruction_sets,
    thread_count,
)
from torchsketch.backends.native._dense_kernels import has_fast_double, kernel_place
from torchsketch.backends.native._dense_plans import (
    DenseRequest,
    kernel_serving,
    run_dense,
)
from torchsketch.backends.native._factor_jobs import FactorRequest
from torchsketch.backends.native._family import Runner, host_runner, runner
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
from torchsketch.backends.native.cuda import Launch, Sample, has_cuda_kernels
from torchsketch.backends.native.jobs import (
    GRADIENT,
    PINV,
    SOLVE_TALL,
    SOLVE_WIDE,
    Algorithm,
    Factoring,
    Job,
    KernelWarning,
    Mismatch,
    Outcome,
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
    "FactorRequest",
    "Factoring",
    "Job",
    "KernelWarning",
    "Launch",
    "Mismatch",
    "Outcome",
    "Runner",
    "Sample",
    "Signs",
    "Sizes",
    "SparseRows",
    "Task",
    "choosing",
    "compare_sketch_kernel",
    "dense_times_signs",
    "generate_stream",
    "has_cuda_kernels",
    "has_fast_double",
    "host_extension",
    "host_runner",
    "instruction_set",
    "instruction_sets",
    "kernel_place",
    "kernel_serving",
    "require_agreement",
    "residual_by_kernel",
    "residual_kernel_serves",
    "run_dense",
    "runner",
    "sign_rows",
    "sparse_times_signs",
    "stream_dtype",
    "thread_count",
]
