"""compat.numpy and compat.scipy against the libraries themselves."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from torchsketch.compat import _host
from torchsketch.compat import numpy as our_numpy
from torchsketch.compat import scipy as our_scipy

LIBRARIES = {"numpy": (our_numpy, np.linalg), "scipy": (our_scipy, scipy.linalg)}
CALLS = [
    ("numpy scipy", "pinv", {"rtol": 1e-3}),
    ("numpy", "pinv", {"rcond": 1e-3}),
    ("scipy", "pinv", {"atol": 0.01, "rtol": 0.03, "return_rank": True}),
    ("numpy", "lstsq", {"rcond": None}),
    ("numpy", "lstsq", {"rcond": 0.03}),
    ("scipy", "lstsq", {}),
    ("scipy", "lstsq", {"cond": 0.03, "lapack_driver": "gelss"}),
    ("scipy", "lstsq", {"lapack_driver": "gelsy"}),
    ("numpy scipy", "svd", {"full_matrices": False}),
    ("numpy scipy", "svd", {"compute_uv": False}),
    ("numpy", "eigh", {"UPLO": "U"}),
    ("scipy", "eigh", {"lower": False}),
    ("numpy scipy", "qr", {}),
    ("numpy scipy", "qr", {"mode": "r"}),
    ("numpy", "matrix_rank", {"tol": 0.03}),
]


def parts(result):
    return list(result) if isinstance(result, tuple) else [result]


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("shape", [(7, 4), (4, 4), (4, 7)])
@pytest.mark.parametrize(
    ("library", "name", "options"),
    [(x, *rest) for names, *rest in CALLS for x in names.split()],
    ids=str,
)
def test_the_same_results(rng, library, name, options, shape, dtype):
    if (library, "rtol" in options) == ("numpy", True) and np.__version__ < "2":
        pytest.skip("this NumPy has no rtol")
    U, _, Vh = np.linalg.svd(
        rng.normal(size=shape) + ("complex" in dtype and 1j * rng.normal(size=shape)), False
    )
    A = (U * [1, 0.3, 0.1, 0.01] @ Vh).astype(dtype)
    A = A[:4, :4] if name == "eigh" else A
    for sides in [[A[:, 0] ** 2], [A[:, :2] ** 2]] if name == "lstsq" else [[]]:
        found, expected = (getattr(x, name)(A, *sides, **options) for x in LIBRARIES[library])
        assert isinstance(found, type(expected))
        for x, y in zip(parts(found), parts(expected), strict=True):
            assert np.shape(x) == np.shape(y)
            if np.size(y) and y is not None:
                assert getattr(x, "dtype", int) == getattr(y, "dtype", int)
                x, y = (abs(x), abs(y)) if name in ("svd", "eigh", "qr") else (x, y)
                assert_allclose(x, y, atol=1000 * np.finfo(dtype).eps * np.abs(y).max(), rtol=0)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("pinv", [[[np.nan, 1], [1, 1]]]),
        ("svd", [[1.0]]),
        ("eigh", [np.ones((2, 3))]),
        ("lstsq", [np.eye(2), np.ones(3), None]),
    ],
)
def test_the_same_errors(library, name, arguments):
    ours, theirs = (getattr(x, name) for x in LIBRARIES[library])
    with pytest.raises((ValueError, np.linalg.LinAlgError)) as expected:
        theirs(*arguments)
    with pytest.raises(expected.type) as found:
        ours(*arguments)
    assert str(found.value) == str(expected.value)


def test_one_qr_fits_the_functions_that_are_passed_through(rng):
    A, c = rng.normal(size=(7, 4)), rng.normal(size=7)
    R, rotated = our_scipy.qr(A, mode="economic")[1], our_scipy.qr_multiply(A, c)[0]
    assert_allclose(np.linalg.solve(R, rotated), np.linalg.lstsq(A, c, rcond=None)[0])


@pytest.mark.parametrize(("shape", "mode"), [((7, 4), "economic"), ((4, 7), "full"), ((4, 4), "r")])
def test_a_batch_of_qr_is_scipys_but_for_the_signs(rng, shape, mode):
    A = rng.normal(size=(3, *shape))
    expected = zip(*(scipy.linalg.qr(x, mode=mode) for x in A), strict=True)
    for x, y in zip(our_scipy.qr(A, mode=mode), expected, strict=True):
        assert_allclose(abs(x), np.abs(y), atol=1e-13)


@pytest.mark.parametrize(
    ("shape", "options"), [((1, 50_000), {}), ((3, 3), {"lapack_driver": "gesvd"})]
)
def test_an_svd_that_is_left_to_scipy(monkeypatch, shape, options):
    monkeypatch.setattr(scipy.linalg, "svd", lambda *_: "SciPy's")
    assert our_scipy.svd(np.ones(shape), **options) == "SciPy's"


def test_singular_values_cost_nothing_until_they_are_read(monkeypatch):
    A = np.diag([3.0, 2])
    with monkeypatch.context() as patch:
        patch.setattr(_host, "svdvals", None)
        fit = our_numpy.lstsq(A, [3, 4])
        assert (fit[0].tolist(), fit[-2], len(fit[:2])) == ([1, 2], 2, 2)
    A[:] = 0
    assert pickle.loads(pickle.dumps(fit))[3].tolist() == fit[-1].tolist() == [3, 2]


def test_other_names_are_the_librarys():
    assert (our_numpy.LinAlgError, our_scipy.expm) == (np.linalg.LinAlgError, scipy.linalg.expm)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("rows", "groups"), [(48, 2), (48, 4), (200, 3), (1000, 10)])
def test_dummy_variables_beside_an_intercept(rows, groups, dtype):
    A = np.c_[np.ones(rows), np.eye(groups)[np.arange(rows) % groups]].astype(dtype)
    y = np.arange(rows, dtype=dtype)
    x, _, rank, _ = our_scipy.lstsq(A, y)
    assert rank == groups
    assert_allclose(x, np.linalg.pinv(A.astype(float), 1e-9) @ y, rtol=1e-4)


def test_a_column_in_small_units_is_kept_as_by_scipy():
    A, b = np.diag([1, 5e-16]), np.ones(2)
    assert our_scipy.lstsq(A, b)[2] == scipy.linalg.lstsq(A, b)[2] == 2


@pytest.mark.parametrize("library", LIBRARIES)
def test_our_functions_may_be_patched_into_the_library(monkeypatch, rng, library):
    (ours, theirs), A = LIBRARIES[library], rng.normal(size=(300, 300))
    sigma = np.linalg.svd(A)[1]
    for name in ours.__all__:
        monkeypatch.setattr(theirs, name, getattr(ours, name), raising=False)
    assert_allclose(theirs.svd(A)[1], sigma)
    assert_allclose(theirs.svdvals(A), sigma)
    assert_allclose(theirs.eigh(A @ A.T)[0][::-1] ** 0.5, sigma, atol=1e-9)
    assert_allclose(np.matmul(*theirs.qr(A)), A, atol=1e-12)
    with pytest.raises(ValueError, match=r"dimension|matrix"):  # The library's own refusal.
        theirs.svd([1.0])
