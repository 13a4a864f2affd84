"""What every package needs: types, dispatch, argument checks, matrix notation and Philox."""

from torchsketch._core._backend import PLAIN_SCALARS, Backend
from torchsketch._core._batches import (
    Items,
    common_batch,
    expand,
    first_index,
    in_slices,
    may_hold,
    replace_items,
)
from torchsketch._core._checks import (
    checked_indices,
    checked_rank,
    matrices,
    non_negative,
    raise_for_failed_item,
    require_choice,
    require_matrix,
    require_shape,
    whole_number,
)
from torchsketch._core._conversion import (
    are_usual_options,
    exceeds_single_range,
    floating_arrays,
    on_device_of,
)
from torchsketch._core._cutoff import (
    DECLINED,
    NOISE_EPS,
    Cutoff,
    Filter,
    balance,
    default_rtol,
    entry_eps,
    noise_level,
    rows_that_count,
)
from torchsketch._core._devices import on_own_device, watch_cupy_devices
from torchsketch._core._dispatch import backend_of, find_backend, register_recognizer, register_type
from torchsketch._core._errors import ConvergenceError, warn_caller
from torchsketch._core._files import whole_file
from torchsketch._core._matrices import (
    adjoint,
    adjoint_times,
    by_parts,
    complement,
    count_of,
    divided,
    finite_constant,
    from_lower_triangle,
    hermitian_sum,
    identity,
    is_moderate,
    matmul,
    namespace,
    nan_where_not_finite,
    norm,
    outside_of,
    real_inner,
    relative_error,
    selection,
    squared_magnitude,
    take_columns,
    total,
    unit_scale,
    variation,
    zeros_like,
)
from torchsketch._core._memory import memory_budget, require_memory
from torchsketch._core._philox import Stream, normals, sign_codes, stream_for, words
from torchsketch._core._pivoting import (
    early_pivots,
    eliminate_orthogonally,
    lapack_pays,
    pivot_rows,
    pivoted_by_lapack,
    row_squares,
)
from torchsketch._core._primitive import (
    NO_CONTEXT,
    PRIMITIVES,
    Arrays,
    Call,
    Context,
    Layouts,
    NoSettings,
    Primitive,
    Step,
    like_operand,
    refusing,
)
from torchsketch._core._publishing import publish
from torchsketch._core._types import (
    Array,
    ArrayLike,
    ArrayOut,
    ArrayT,
    HostArray,
    HostData,
    LinearMap,
    Mask,
    PerItem,
    replaced,
)
from torchsketch._core._weights import (
    mask_ignored_rows,
    residuals_of,
    roots_of,
    times_weights,
    unweighted,
    weigh_rows,
)
