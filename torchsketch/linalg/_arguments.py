"""Reads the arguments of an operation: checked, in one dtype, and with one batch shape."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsketch._core import (
    Array,
    Arrays,
    backend_of,
    common_batch,
    exceeds_single_range,
    expand,
    find_backend,
    floating_arrays,
    non_negative,
    require_matrix,
)
from torchsketch.linalg._operation import Parameter


def _was_single(A: Any, working: Array, dtype: Any) -> bool:
    """Return whether A came in single precision, and is in double only for another argument."""
    backend = backend_of(working)
    if backend.is_single(working.dtype) or not backend.is_single(backend.working_dtypes[dtype]):
        return False
    if find_backend(A) is None:
        return hasattr(A, "__array__") and np.asarray(A).dtype.kind in "fc"
    return A.dtype in backend.working_dtypes


def _rounds_in_single(B: Any) -> bool:
    """Return whether B is a list of floats that single precision would round."""
    if not isinstance(B, (list, tuple)):
        return False
    host = np.asarray(B)
    with np.errstate(over="ignore"):
        single = host.astype(np.complex64 if host.dtype.kind == "c" else np.float32)
    return not np.array_equal(host, single, equal_nan=True)


def working_arrays(options: Sequence[Any], **given: Any) -> tuple[list[Array], Any, bool]:
    """Return what `floating_arrays` does, but in double if an option or a list B needs it.

    The last result is `Filter.single`.
    """
    backend, arrays, dtype = floating_arrays(**given)
    A, B = given["A"], given.get("B")
    if backend.is_single(arrays[0].dtype):
        wide = backend.widened(arrays[0].dtype, arrays[0])
        if any(map(exceeds_single_range, options)) or _rounds_in_single(B):
            arrays = floating_arrays(**{**given, "A": backend.cast(arrays[0], wide)})[1]
    return arrays, dtype, _was_single(A, arrays[0], dtype)


def _require_rows(name: str, x: Array, axis: int, A: Any, expected: str) -> None:
    if x.ndim < -axis or x.shape[axis] != A.shape[-2]:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, but A of shape {tuple(A.shape)} has "
            f"{A.shape[-2]} rows; {name} must be {expected.format(m=A.shape[-2])}"
        )


def _is_vector(B: Array, A: Any) -> bool:
    """Return whether B holds vectors, by the rule of torch.linalg.lstsq. It must have A's rows."""
    is_vector = bool(
        B.ndim == 1 or (B.ndim == len(A.shape) - 1 and tuple(B.shape) == tuple(A.shape[:-1]))
    )
    _require_rows("B", B, -1 if is_vector else -2, A, "(..., {m}, k), ({m},) or A.shape[:-1]")
    return is_vector


def right_sides(B: Array, A: Any) -> tuple[Array, bool]:
    """Return B as matrices, and whether it was given as vectors."""
    is_vector = _is_vector(B, A)
    return B[..., None] if is_vector else B, is_vector


def row_weights(weights: Any, A: Any, like: Array) -> Array | None:
    checked = non_negative("weights", weights, like)
    if checked is not None:
        _require_rows("weights", checked, -1, A, "(..., {m})")
    return checked


class Form(NamedTuple):
    """How a caller's arrays differ from the operands that formulas take.

    They broadcast to the batch shape, options may be numbers, and if B was given as vectors then
    no array has the axis k.
    """

    batch: tuple[int, ...]
    is_vector: bool

    def expanded(self, parameters: Sequence[Parameter | None], arrays: Arrays, A: Array) -> Arrays:
        """Return views with every axis, and arrays beside A in the place of numbers."""
        operands = []
        for parameter, x in zip(parameters, arrays, strict=True):
            if parameter is not None and x is not None:
                if isinstance(x, (int, float)):
                    x = backend_of(A).number(x, A, parameter.dtype(A))
                x = x[..., None] if self.is_vector and "k" in parameter.axes else x
                x = expand(x, self.batch, len(parameter.axes))
            operands.append(x)
        return operands

    def as_given(self, parameters: Sequence[Parameter | None], arrays: Arrays) -> Arrays:
        """Return results or gradients without the axis k, if the caller's arrays have none."""
        if not self.is_vector:
            return arrays
        return [
            x[..., 0] if x is not None and parameter is not None and "k" in parameter.axes else x
            for parameter, x in zip(parameters, arrays, strict=True)
        ]


def form_of(parameters: Sequence[Parameter], arguments: Arrays) -> Form:
    """Return the form of arrays and numbers, or raise if their shapes do not fit together."""
    A, is_vector, batches = arguments[0], False, {}
    require_matrix("A", A)
    for (name, axes, _), x in zip(parameters, arguments, strict=True):
        if x is None or isinstance(x, (int, float)):
            continue
        if name == "B":
            is_vector = _is_vector(x, A)
        elif name == "weights":
            _require_rows(name, x, -1, A, "(..., {m})")
        batches[name] = x.shape[: x.ndim - len(axes) + (is_vector and "k" in axes)]
    return Form(common_batch(**batches), is_vector)


def check_options(parameters: Sequence[Parameter], arguments: Arrays, A: Array) -> Arrays:
    """Return the arguments with each option as an array beside A, or raise for a negative one."""
    return [
        non_negative(parameter.name, x, A) if parameter.kind == "option" else x
        for parameter, x in zip(parameters, arguments, strict=True)
    ]


class Reading(NamedTuple):
    """The operands of a call, and what its results must be turned into."""

    operands: Arrays
    form: Form
    dtype: Any
    #: As in Filter.
    single: bool


def read_arguments(parameters: Sequence[Parameter], arguments: Arrays) -> Reading:
    """Convert, check and broadcast whatever a caller has given."""
    given = {x.name: value for x, value in zip(parameters, arguments, strict=True)}
    matrices = {x.name: given[x.name] for x in parameters if x.kind != "option"}
    scales = [given.get(name) for name in ("weights", "ridge", "atol")]
    arrays, dtype, single = working_arrays(scales, **matrices)
    A = arrays[0]
    with backend_of(A).checking_shapes():
        converted = check_options(parameters, [*arrays, *arguments[len(arrays) :]], A)
        form = form_of(parameters, converted)
        return Reading(form.expanded(parameters, converted, A), form, dtype, single)


def in_dtype(outputs: Arrays, A: Array, dtype: Any) -> Arrays:
    """Return outputs in the precision of `dtype`, for the library of A. Ranks stay whole."""
    backend, real = backend_of(A), backend_of(A).real_dtype(dtype)
    narrower = {backend.float32: real, backend.float64: real}
    narrower |= {backend.complex64: dtype, backend.complex128: dtype}
    with backend.quietly():  # Squared residuals may well exceed a narrower range.
        return [backend.cast(x, narrower.get(x.dtype, x.dtype)) for x in outputs]
