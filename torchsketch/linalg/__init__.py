"""The exact operations on batches of matrices. docs/architecture.md explains how a call runs."""

from torchsketch.linalg._arguments import in_dtype, read_arguments
from torchsketch.linalg._bases import (
    conditioned_basis,
    constant_qr,
    constant_svd,
    leading_vectors,
    orthonormal_basis,
)
from torchsketch.linalg._calling import OPERATIONS
from torchsketch.linalg._jobs import job_of
from torchsketch.linalg._operation import Operation, SampleRequest, backward_of
from torchsketch.linalg._plan import KnownCase
from torchsketch.linalg._routes import (
    ALGORITHMS,
    SOLVER_TASKS,
    Method,
    Problem,
    Route,
    can_shrink,
    next_route,
)
from torchsketch.linalg.derivatives import perturbed
from torchsketch.linalg.first_use import compare_with_portable, trusted_runner
from torchsketch.linalg.iterative import (
    GAUSSIAN,
    SIGN_CODES,
    WORDS,
    Signs,
    dense_times_signs,
    generate_stream,
    known_sketches,
    sign_rows,
    sparse_times_signs,
    stream_dtype,
)
from torchsketch.linalg.ops._lstsq_options import solve_operands
from torchsketch.linalg.ops._solver import FIT, SYSTEM, LstsqSettings
from torchsketch.linalg.ops.eigh import EighResult, eigh, eigh_of
from torchsketch.linalg.ops.lstsq import LstsqResult, kernel_for, lstsq
from torchsketch.linalg.ops.null_vector import null_vector
from torchsketch.linalg.ops.pinv import matrix_rank, pinv
from torchsketch.linalg.ops.polar import nearest_orthogonal
from torchsketch.linalg.ops.procrustes import procrustes
from torchsketch.linalg.ops.qr import QRResult, qr
from torchsketch.linalg.ops.svd import SVDResult, svd, svd_of, svdvals
