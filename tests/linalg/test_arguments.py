"""What is accepted as input, and what is said about the rest."""

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import gaussian

from torchsketch import lstsq, pinv

A = np.array([[2.0, 0], [0, 4], [0, 0]])
X = np.array([[0.5, 0, 0], [0, 0.25, 0]])
b = np.ones(3)


@pytest.mark.parametrize(
    ("given", "dtype"),
    [
        (A.tolist(), np.float64),
        (A.astype(np.int8), np.float64),
        (A.astype(np.float16), np.float16),
        (A.astype(">f4"), np.float32),
        (np.ma.masked_array(A), np.float64),
        (torch.tensor(A).long(), torch.float32),
        (torch.tensor(A).half(), torch.float16),
        (torch.tensor(A).bfloat16(), torch.bfloat16),
        (torch.tensor(-1j * A).conj().imag, torch.float64),
    ],
)
def test_dtypes(kernels, given, dtype):
    result, fit = pinv(given), lstsq(given, [1.0, 1, 1])
    assert result.dtype == fit.solution.dtype == fit.residuals.dtype == dtype
    assert_allclose(result.tolist(), X, atol=1e-6)
    assert_allclose(fit.solution.tolist(), [0.5, 0.25], atol=1e-6)


def test_dtypes_of_a_and_b_promote_but_options_do_not():
    single = A.astype(np.float32)
    assert lstsq(single, b).solution.dtype == np.float64
    assert lstsq(single, b.astype(int), weights=b, ridge=np.array(1.0)).solution.dtype == np.float32
    assert lstsq(single, [1j, 0, 0]).solution.dtype == np.complex64
    assert lstsq(A.tolist(), torch.ones(3)).solution.dtype == torch.float32


@pytest.mark.sanitize
@pytest.mark.parametrize("shape", [(4, 6, 10, 6), (4, 6, 6, 10), (2, 4, 70, 56)])
@pytest.mark.parametrize(
    "view",
    [
        lambda x: x.swapaxes(-1, -2),
        lambda x: x.swapaxes(0, 1),
        lambda x: x[::-1, ::-1, ::-1, ::-1],
        lambda x: x[::2, 1::2, ::2, ::2],
        lambda x: x[..., 1:, 1:],
        lambda x: np.broadcast_to(x[0], x.shape),
        lambda x: np.frombuffer(b"." + x.tobytes(), offset=1).reshape(x.shape),
        np.asfortranarray,
    ],
)
def test_any_strides_work_and_inputs_stay_as_they_are(kernels, rng, shape, view):
    given = view(gaussian(rng, shape))
    before = given.copy()
    assert_allclose(pinv(given), np.linalg.pinv(before), atol=1e-11)
    assert_allclose(
        lstsq(given, given[..., :2]).solution, pinv(before) @ before[..., :2], atol=1e-11
    )
    assert_array_equal(given, before)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: pinv(b), ValueError, r"A must be a matrix.*\(3,\).*A\[:, None\]"),
        (lambda: pinv([[1, 2], [3]]), ValueError, "A cannot be read.*equal length"),
        (lambda: pinv("text"), TypeError, "A must be an array of numbers"),
        (lambda: pinv(None), TypeError, "A must be an array of numbers"),
        (lambda: pinv(A.astype(object)), TypeError, "A has dtype object.*float64"),
        (lambda: pinv(np.ma.masked_equal(A, 0)), TypeError, "A is a masked array.*filled"),
        (lambda: pinv(scipy.sparse.eye_array(2)), TypeError, "A must be dense.*toarray"),
        (lambda: pinv(torch.eye(2).to_sparse()), TypeError, "A must be a dense.*to_dense"),
        (lambda: pinv(A, hermitian=True), ValueError, r"square.*\(3, 2\)"),
        (lambda: pinv(A, rtol=-1), ValueError, "rtol must be finite and at least 0"),
        (lambda: pinv(A, atol=float("nan")), ValueError, "atol must be finite"),
        (lambda: pinv(A, ridge=1j), TypeError, "ridge must be real"),
        (lambda: pinv(A, ridge="small"), TypeError, "ridge must be an array of numbers"),
        (lambda: pinv([A, A], ridge=b), ValueError, r"ridge has batch shape \(3,\).*\(2,\) of A"),
        (lambda: pinv([[A, A * np.nan]], check_finite=True), ValueError, r"item \(0, 1\) of A"),
        (lambda: lstsq(A, np.ones(2)), ValueError, r"B has shape \(2,\).*3 rows"),
        (lambda: lstsq(A, 1.0), ValueError, r"B has shape \(\)"),
        (lambda: lstsq([A, A], np.ones((5, 3, 1))), ValueError, "B has batch shape"),
        (lambda: lstsq(A, b, weights=[1, 2]), ValueError, r"weights has shape \(2,\).*3 rows"),
        (lambda: lstsq(A, b, weights=[1, -2, 1]), ValueError, r"weights.*negative.*\(1,\)"),
        (lambda: lstsq(A, b, method="qr"), ValueError, "method is 'qr'; choose"),
        (lambda: lstsq(A, torch.ones(3)), TypeError, "B is a PyTorch array, but A is a NumPy"),
        (lambda: lstsq(torch.eye(2), torch.ones(2, device="meta")), ValueError, "B is on meta"),
    ],
)
def test_errors_name_the_argument(call, error, message):
    with pytest.raises(error, match=message):
        call()
