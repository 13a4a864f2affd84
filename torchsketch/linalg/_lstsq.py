"""The public least-squares solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torchsketch._core import (
    Array,
    ArrayLike,
    ArrayOut,
    Arrays,
    LinearMap,
    PerItem,
    Stream,
    backend_of,
    on_own_device,
    raise_for_failed_item,
    replaced,
    require_choice,
    stream_for,
)
from torchsketch.backends import Operand, is_dense, operand_of
from torchsketch.linalg._arguments import (
    System,
    batch_shapes,
    read_filter,
    read_system,
    right_sides,
    row_weights,
    working_arrays,
)
from torchsketch.linalg._options import solve_equilibrated, solve_weighted
from torchsketch.linalg._primitives import METHODS, LstsqSettings
from torchsketch.linalg._route import (
    Method,
    Problem,
    Route,
    choose_route,
    most_iterations,
    next_route,
)
from torchsketch.linalg._solve import lstsq_at_once
from torchsketch.linalg.iterative import (
    Tall,
    entries_to_iterate_on,
    lstsq_by_iteration,
    lstsq_by_sketching_operator,
    lstsq_of_operator,
)


class LstsqResult(NamedTuple):
    """What `lstsq` returns: a named tuple of arrays, in the library and device of the input.

    For a vector B, the axis k is absent.

    Attributes
    ----------
    solution : array, shape (..., n, k)
        The minimizer of least norm.
    residuals : array, shape (..., k)
        The weighted squared norm of each column of ``B - A x``, without the ridge term.
    rank : array of int, shape (...)
        How many singular values were kept, or -1 for an item that is not finite.

    Examples
    --------
    >>> from torchsketch import lstsq
    >>> solution, residuals, rank = lstsq([[1.0], [1.0]], [1.0, 3.0])
    >>> solution.round(6), float(residuals.round(6)), int(rank)
    (array([2.]), 2.0, 1)
    """

    solution: ArrayOut
    residuals: ArrayOut
    rank: ArrayOut


def lstsq_result(outputs: Arrays, dtype: Any, is_vector: bool) -> LstsqResult:
    X, residuals, rank = outputs
    if is_vector:
        X, residuals = X[..., 0], residuals[..., 0]
    if X.dtype != dtype:
        backend = backend_of(X)
        with backend.quietly():  # Squared residuals may well exceed a narrower range.
            X, residuals = (
                backend.cast(X, dtype),
                backend.cast(residuals, backend.real_dtype(dtype)),
            )
    return LstsqResult(X, residuals, rank)


def solve_system(system: System, equilibrate: bool, settings: LstsqSettings) -> Arrays:
    solve = solve_equilibrated if equilibrate else solve_weighted
    if system.options.single:
        settings = replaced(settings, single=True)
    return solve(system.A, system.B, system.weights, system.options, settings)


def _lstsq_of_operator(
    A: Operand,
    B: Any,
    weights: Any,
    cutoffs: Sequence[Any],
    equilibrate: bool,
    settings: LstsqSettings,
) -> LstsqResult:
    """`cutoffs` holds the ridge, rtol and atol as they were given."""
    if METHODS[settings.method] == "direct":
        raise TypeError(
            f'method="direct" needs a dense A, but A is a {type(A.matrix).__name__}; '
            'convert it, or use method="sketch"'
        )
    if len(A.shape) != 2:
        raise ValueError(f"A must be one matrix unless it is dense, but has shape {A.shape}")
    ridge, rtol, atol = cutoffs
    (like, B), dtype, single = working_arrays((weights, ridge, atol), A=A.example, B=B)
    if like.dtype != A.like.dtype:
        if A.is_promotable or dtype != A.dtype:
            A = A.promoted(like.dtype)
        else:  # Its products cannot be had in any other precision.
            B, single = A.backend.cast(B, A.like.dtype), False
    B, is_vector = right_sides(B, A)
    options, weights = read_filter(B, ridge, rtol, atol, single), row_weights(weights, A, B)
    is_batched = any(batch_shapes(options).values()) or (weights is not None and weights.ndim > 1)
    problem = Problem(
        "lstsq",
        A.shape[0],
        A.shape[1],
        nrhs=B.shape[-1],
        items=math.prod(B.shape[:-2]),
        is_dense=False,
        entries=0 if is_batched or equilibrate else entries_to_iterate_on(A, B, weights, options),
        method=METHODS[settings.method],
    )
    stream = Stream(settings.key_low, settings.key_high)
    solvers: dict[Route | None, Callable[[Array], Any]] = {
        Route.ITERATE: lambda B: lstsq_by_iteration(
            A, B, weights, options, stream, most_iterations(problem)
        ),
        Route.SKETCH: lambda B: lstsq_by_sketching_operator(
            A, B, weights, options, equilibrate, stream
        ),
    }
    route: Route | None = choose_route(problem)
    while route is not None and route is not Route.DENSIFY:
        if is_batched:
            raise ValueError(
                "weights and options cannot be batched unless A is dense; loop over them"
            )
        if outputs := lstsq_of_operator(A, B, weights, solvers[route]):
            if settings.check_finite:
                raise_for_failed_item(outputs[2], "A, B or weights")
            return lstsq_result(outputs, dtype, is_vector)
        route = next_route(route, problem)
    system = read_system(Tall(A).to_dense(), B, weights, *options.arrays())
    system = replaced(system, options=replaced(system.options, single=single))
    return lstsq_result(solve_system(system, equilibrate, settings), dtype, is_vector)


@on_own_device
def lstsq(
    A: ArrayLike | LinearMap,
    B: ArrayLike,
    /,
    *,
    rtol: PerItem | None = None,
    atol: PerItem | None = None,
    ridge: PerItem | None = None,
    weights: ArrayLike | None = None,
    equilibrate: bool = False,
    method: Method = "auto",
    seed: int | None = 0,
    check_finite: bool = False,
) -> LstsqResult:
    """The least-squares solution of least norm, for each system in a batch.

    It minimizes ``sum_i weights_i |B_i - A_i x|^2 + ridge |x|^2``. A may have any shape and rank.
    Leading axes are batch axes, and broadcast. The result costs O(m n min(m, n) + m n k) per item,
    and is differentiable in `A`, `B`, `weights` and `ridge`.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
        Real or complex. It may also be one sparse matrix, or anything with a ``shape`` and ``@`` on
        both sides.
    B : array_like, shape (..., m, k)
        The right-hand sides. B is taken as vectors if its shape is ``(m,)`` or ``A.shape[:-1]``.
    rtol, atol : float or array_like, shape (...), optional
        The relative and absolute cutoffs for singular values, as in `pinv`.
    ridge : float or array_like, shape (...), optional
        The weight of the penalty on x. It makes the result smooth across changes of rank.
    weights : array_like, shape (..., m), optional
        At least 0. A row of weight 0 is ignored, whatever it holds.
    equilibrate : bool, default False
        Scale the columns to unit norm before the rank is decided, for data in mixed units.
    method : {"auto", "direct", "sketch"}, default "auto"
        "direct" factors A, which must be dense. "sketch" iterates with a sketched preconditioner,
        to the same accuracy. "auto" takes the faster, and on a sparse A first tries to iterate
        without a preconditioner.
    seed : int or None, default 0
        Seeds the sketch, and so changes only rounding errors.
    check_finite : bool, default False
        Raise for an item that holds NaN or inf. Otherwise that item alone gives NaN and rank -1.

    Returns
    -------
    LstsqResult
        The `solution` (..., n, k), the squared `residuals` (..., k) and the `rank` (...), in the
        library and device of the input. For a vector B, the axis k is absent.

    Raises
    ------
    ValueError
        If the shapes do not fit or broadcast, an option is negative, or `check_finite` finds NaN or
        inf.
    TypeError
        If the arguments are not numbers, or belong to different libraries, or if "direct" is asked
        for a sparse or matrix-free A.
    ConvergenceError
        If the iteration on a sparse or matrix-free A does not converge.

    Examples
    --------
    >>> from torchsketch import lstsq
    >>> fit = lstsq([[0.0, 1.0], [1.0, 1.0], [2.0, 1.0]], [1.0, 3.0, 5.0])
    >>> fit.solution.round(6), int(fit.rank)
    (array([2., 1.]), 2)
    """
    require_choice("method", method, ("auto", "direct", "sketch"))
    key = (0, 0) if type(seed) is int and not seed else stream_for(seed)[:2]
    is_plain = ridge is None and rtol is None and atol is None and weights is None
    backend = backend_of(A)
    if is_plain and not (equilibrate or check_finite) and backend.is_untracked((A, B)):
        found = lstsq_at_once(A, B, method)
        if found is not None:
            return LstsqResult(*found)
    settings = LstsqSettings(bool(check_finite), METHODS.index(method), *key)
    if not is_dense(A):
        return _lstsq_of_operator(
            operand_of(A), B, weights, (ridge, rtol, atol), equilibrate, settings
        )
    with backend.checking_shapes():
        system = read_system(A, B, weights, ridge, rtol, atol)
        return lstsq_result(
            solve_system(system, equilibrate, settings), system.dtype, system.is_vector
        )
