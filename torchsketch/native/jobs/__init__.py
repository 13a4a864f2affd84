"""What the CPU and CUDA kernels share: their jobs, and the switches in the environment."""

from torchsketch.native.jobs._declarations import declared_enum, declared_struct, kernel_folder
from torchsketch.native.jobs._job import (
    COMPLEX_SLOTS,
    FIRST_ADDRESS,
    Algorithm,
    Factoring,
    Job,
    Kernel,
    Sizes,
    Slot,
    Solving,
    Strides,
    Wiring,
    item_stride,
    lay_out,
    slots_named,
)
from torchsketch.native.jobs._selection import (
    KernelWarning,
    Mismatch,
    borrows_threads,
    choice,
    choosing,
)
