"""Every promised property of the decompositions, on inputs that nobody chose."""

import itertools

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import orthogonal_procrustes
from scipy.linalg.lapack import dgejsv
from scipy.spatial.transform import Rotation
from sklearn.datasets import load_breast_cancer
from support.factors import PROMISES
from support.matrices import FLOATING, H, double, eps, gaussian

from torchsketch import eigh, procrustes

EACH = pytest.mark.parametrize("name", PROMISES)


def check(library, name, A):
    PROMISES[name].check(A, *PROMISES[name].run(library, A))


@EACH
@pytest.mark.parametrize(
    ("library", "dtype"),
    [("numpy-auto", "f4"), ("numpy-auto", "f8"), ("numpy-off", "f4"), ("numpy-emulated", "f4")],
    indirect=["library"],
)
def test_every_3x3_matrix_of_signs(library, name, dtype):
    check(
        library,
        name,
        np.reshape(list(itertools.product([-1, 0, 1], repeat=9)), (-1, 3, 3)).astype(dtype),
    )


def over_the_whole_range(rng, count, m, n, dtype):
    """Each item has its own range of exponents. Its entries spread by themselves, or by columns."""
    limits = np.finfo(dtype)
    ends = np.sort(
        rng.uniform(limits.minexp - limits.nmant, limits.maxexp - 8, (2, count, 1, 1)), 0
    )
    by_entry, by_column = (rng.uniform(*ends, (count, rows, n)) for rows in (m, 1))
    exponents = np.where(rng.random((count, 1, 1)) < 0.5, by_entry, by_column)
    A = gaussian(rng, (count, m, n), dtype) * 2.0**exponents * (rng.random((count, m, n)) < 0.8)
    near_identity = np.eye(m, n) + A / np.maximum(np.abs(A).max(axis=(1, 2), keepdims=True), 1)
    return np.concatenate([A, near_identity]).astype(dtype)


@pytest.mark.parametrize(
    ("name", "dtype", "m", "n"),
    [
        (name, dtype, m, n)
        for name, dtype in itertools.product(PROMISES, FLOATING)
        for m, n in [(2, 2), (3, 3), (4, 4), (8, 8), (7, 3), (3, 4), (18, 18)]
        if PROMISES[name].takes(dtype, m, n)
    ],
)
@pytest.mark.parametrize("library", ["numpy-auto", "torch-off"], indirect=True)
def test_entries_over_the_whole_exponent_range(library, rng, name, dtype, m, n):
    check(library, name, over_the_whole_range(rng, 2000 // n**2 + 10, m, n, dtype))


def test_eigh_of_tiny_entries_beside_ordinary_ones(library, rng):
    points = gaussian(rng, (200, 8, 64))
    distances = np.sum((points[:, None] - points[:, :, None]) ** 2, axis=-1)
    check(library, "eigh", np.exp(-distances / 2).astype(np.float32))
    A = np.float32([[1, 0, 5e-23], [0, 1, 0], [5e-23, 0, 1]])
    assert library.call(eigh, A).eigenvalues.tolist() == [1, 1, 1]


def exact_eigenvalues(A, digits):
    with mpmath.workdps(digits):
        values = mpmath.eigh(mpmath.matrix(double(A).tolist()), eigvals_only=True)
        return np.sort(np.array(values.tolist(), float)[:, 0])


def assert_relatively_accurate(values, A, exact):
    roots = np.sqrt(np.diag(double(A)).real)
    bound = len(A) * eps(A.dtype) * np.linalg.cond(double(A) / roots / roots[:, None])
    assert np.abs(values / exact - 1).max() <= bound


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("n", [3, 8, 18])
@pytest.mark.parametrize("decades", [0.8, 4, 30])
def test_each_eigenvalue_of_a_graded_matrix(library, rng, dtype, n, decades):
    X = gaussian(rng, (n + 2, n), dtype) * np.logspace(decades / 2, -decades / 2, n)
    A = (H(X) @ X).astype(dtype)
    A = (A + H(A)) / 2
    orders = [np.arange(n), np.arange(n)[::-1], rng.permutation(n)]
    batch = np.stack([A[x][:, x] for x in orders] + [A - np.diag(np.diag(A))])
    values, V = library.call(eigh, batch)
    PROMISES["eigh"].check(batch, values, V)
    assert_relatively_accurate(values[:3], A, exact_eigenvalues(A, 30 + int(2 * decades)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("decades", [2, 30])
def test_the_same_beyond_the_sizes_of_the_kernels(on_cpu, rng, dtype, decades):
    """The oracle is LAPACK's Jacobi method, on the Cholesky factor."""
    X = gaussian(rng, (300, 140)) * rng.permutation(np.logspace(decades / 2, -decades / 2, 140))
    A = (X.T @ X).astype(dtype)
    sigma, _, _, scales, *_ = dgejsv(
        np.linalg.cholesky(double(A)).T, joba=0, jobu=3, jobv=3, jobr=0
    )
    values, V = on_cpu.call(eigh, A)
    PROMISES["eigh"].check(A, values, V)
    assert_relatively_accurate(values, A, np.sort(sigma * scales[0] / scales[1]) ** 2)


def test_a_covariance_in_mixed_units(library):
    A = np.cov(load_breast_cancer().data.T).astype(np.float32)
    assert_relatively_accurate(library.call(eigh, A).eigenvalues, A, exact_eigenvalues(A, 40))


@pytest.mark.parametrize("axes", [(1, 1e-3, 1e-3), (1, 1e-2, 1e-4), (1, 1, 1e-4)])
@pytest.mark.parametrize("proper", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_procrustes_loses_only_the_condition_number(library, rng, axes, proper, dtype):
    slant, turn = (Rotation.random(20, random_state=x).as_matrix() for x in (0, 1))
    points = gaussian(rng, (20, 50, 3)) * axes @ slant
    A, B = points.astype(dtype), (points @ turn).astype(dtype)
    Q = library.call(procrustes, A, B, proper=proper)
    assert np.abs(Q - turn).max() <= 2 * eps(dtype) / min(axes)


def test_a_rotation_onto_flat_points_is_no_reflection(library, rng):
    A, B = gaussian(rng, (2, 200, 9, 3), np.float32)
    B[..., 1] = B[..., 0]
    Q = library.call(procrustes, A, B, proper=True)
    assert_allclose(np.linalg.det(Q), 1, atol=1e-5)
    best = [orthogonal_procrustes(a, b)[1] for a, b in zip(double(A), double(B), strict=True)]
    assert_allclose(np.sum(A @ Q * B, axis=(1, 2)), best, rtol=1e-5)
