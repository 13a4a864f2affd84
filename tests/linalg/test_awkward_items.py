"""One list of awkward items through every operation, on either side of every route's threshold."""

import functools

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from support.awkward import awkward_items, cases, shapes_at_thresholds
from support.factors import PROMISES
from support.matrices import H, double, eps, gaussian, tolerance, worst_error

from torchsketch import lstsq, matrix_rank, pinv
from torchsketch.linalg import OPERATIONS

ARGUMENTS = "library", "dtype", "m", "n"


def for_solver(task):
    shapes = cases(functools.partial(shapes_at_thresholds, task))
    return pytest.mark.parametrize(ARGUMENTS, list(shapes), indirect=["library"])


def together_and_alone(function, items, *others):
    """Yields each item's index with its results, from the whole batch and then from itself."""
    batch = function(np.stack([x.matrix for x in items]), *others)
    for index, item in enumerate(items):
        yield index, [x[index] for x in batch]
        yield index, function(item.matrix, *(x[index] for x in others))


def inverse_and_bound(item, ridge=0.0):
    """At unit scale. In double precision the bound is doubled, for the oracle's own error."""
    U, s, Vh = np.linalg.svd(item.at_unit_scale(), full_matrices=False)
    U, s, Vh = U[:, : item.rank], s[: item.rank], Vh[: item.rank]
    condition = s[0] / s[-1] if item.rank else 1
    bound = tolerance(item.matrix.dtype, condition) * (1 + (item.matrix.dtype == U.dtype))
    if item.name == "rank one":  # Its entries repeat, so the errors of LAPACK's sums add up.
        bound *= max(1, min(item.matrix.shape) ** 0.5 / 2)
    return H(Vh) * (s / (s * s + ridge)) @ H(U), bound


@for_solver("pinv")
def test_pinv_and_the_rank(library, rng, dtype, m, n):
    items = awkward_items(rng, m, n, dtype)
    expected = [x.rank >= 0 and inverse_and_bound(x) for x in items]
    ranks = library.call(matrix_rank, np.stack([x.matrix for x in items]))
    assert_array_equal(ranks, [x.rank for x in items])
    invert = functools.partial(library.call, pinv, return_rank=True)
    for index, (X, rank) in together_and_alone(invert, items):
        item = items[index]
        assert rank == item.rank, item.name
        if item.rank < 0:
            assert np.isnan(X).all()
        elif item.unit == 1:
            assert worst_error(X, expected[index][0]) <= expected[index][1], item.name
        else:  # The inverse is at the other end of the range, and may leave it.
            limits, (exact, bound) = np.finfo(dtype), expected[index]
            fits = np.abs(exact) / 2 < float(limits.max) * min(item.unit, 1) / 4
            misfit = np.abs(double(np.where(fits, X, 0)) * item.unit - np.where(fits, exact, 0))
            spacing = float(limits.smallest_subnormal) * item.unit
            assert misfit.max() <= bound * np.linalg.norm(exact) + spacing, item.name


@for_solver("lstsq")
@pytest.mark.parametrize("has_options", [False, True])
def test_lstsq(library, rng, dtype, m, n, has_options):
    items, x = awkward_items(rng, m, n, dtype), gaussian(rng, (n, 1), dtype) / (2 * n**0.5)
    # A ridge cannot be in range for the items at its ends.
    ridges = np.array([1e-3 * has_options * (item.unit == 1) for item in items], x.real.dtype)
    with np.errstate(all="ignore"):
        B = np.stack([np.nan_to_num(double(item.matrix) @ x, posinf=0) for item in items])
        B = B.astype(dtype)
    expected = [
        item.rank >= 0 and inverse_and_bound(item, ridge)
        for item, ridge in zip(items, ridges, strict=True)
    ]

    def solve(A, B, ridge):
        options = {"ridge": np.asarray(ridge), "weights": np.ones(m, ridge.dtype)}
        return library.call(lstsq, A, B, **options if has_options else {})

    for index, (solution, _, rank) in together_and_alone(solve, items, B, ridges):
        item = items[index]
        if item.rank < 0:
            assert (rank, np.isnan(solution).all()) == (-1, True)
            continue
        assert rank == (min(m, n) if ridges[index] else item.rank), item.name
        (inverse, bound), b = expected[index], item._replace(matrix=B[index]).at_unit_scale()
        if has_options and item.unit < 1:  # Weighing rounds subnormal entries once more.
            bound *= np.finfo(dtype).smallest_normal / np.abs(item.matrix).mean()
        assert np.linalg.norm(solution - inverse @ b) <= bound * np.linalg.norm(x), item.name


@for_solver("gradients")
def test_the_gradient_of_lstsq(library, rng, dtype, m, n):
    """That in B is the adjoint of the inverse times the cotangent."""
    items = [x for x in awkward_items(rng, m, n, dtype) if x.unit == 1]
    A = torch.tensor(np.stack([x.matrix for x in items]), requires_grad=True)
    B, G = (torch.tensor(gaussian(rng, (len(items), rows, 1), dtype)) for rows in (m, n))
    in_A, in_B = torch.autograd.grad(lstsq(A, B.requires_grad_()).solution, (A, B), G)
    for index, item in enumerate(items):
        assert bool(in_A[index].isfinite().all()) == (item.rank >= 0), item.name
        if item.rank >= 0:
            (inverse, bound), cotangent = inverse_and_bound(item), G[index].numpy()
            misfit = np.linalg.norm(in_B[index].numpy() - H(inverse) @ cotangent)
            assert misfit <= bound * np.linalg.norm(inverse) * np.abs(cotangent).max(), item.name


def decomposition_cases():
    for name in PROMISES:
        shapes = functools.partial(shapes_at_thresholds, name if name in OPERATIONS else "svd")
        yield from (x for x in cases(shapes, name) if PROMISES[name].takes(*x.values[2:]))


@pytest.mark.parametrize(("name", *ARGUMENTS), list(decomposition_cases()), indirect=["library"])
def test_decompositions(library, rng, name, dtype, m, n):
    items, promise = awkward_items(rng, m, n, dtype), PROMISES[name]
    if name == "eigh":  # Mirroring a triangle can double the norm, which must stay in range.
        items = [x._replace(matrix=x.matrix / 2) if x.unit > 1 else x for x in items]
    for index, results in together_and_alone(functools.partial(promise.run, library), items):
        if items[index].rank < 0:
            assert all(np.isnan(x).all() for x in results)
        else:
            promise.check(items[index].matrix, *results)


@pytest.mark.parametrize("shape", [(100, 2), (128, 2), (3000, 2), (600, 30)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_equal_constant_columns_get_equal_entries(kernels, rng, shape, dtype):
    """Their rounding errors all have one sign, and so add up."""
    A = np.ones((40, *shape), dtype) * rng.uniform(1, 2, (40, 1, 1)).astype(dtype)
    B = 1 + gaussian(rng, (40, shape[0], 1), dtype)
    expected = double(B).mean(axis=1, keepdims=True) / (double(A[:, :1, :1]) * shape[1])
    for array in (np.asarray, torch.tensor):
        solution = lstsq(array(A), array(B), ridge=eps(dtype) ** 2).solution
        assert (
            np.abs(np.asarray(solution) / expected - 1).max() <= 10 * eps(dtype) * shape[0] ** 0.5
        )
