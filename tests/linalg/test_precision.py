"""No argument is narrowed by another's dtype, and long sums keep their digits."""

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose

from torchsketch import lstsq, pinv, sensors

YEARS = np.stack([np.ones(35, np.int64), np.arange(1990, 2025)], axis=1)
TREND = (3 + (YEARS[:, 1] - 1990) / 2).astype(np.float32)
RANK_ONE = np.array([[0.1, 0.3], [0.2, 0.6], [0.7, 2.1]], np.float32)


def data_frame(values):
    return pytest.importorskip("pandas", exc_type=ImportError).DataFrame(values)


@pytest.mark.parametrize("array", [np.array, torch.tensor])
@pytest.mark.parametrize(
    ("form", "is_double"),
    [
        (lambda array: array(YEARS), False),
        (lambda array: array(YEARS.astype(np.int16)), False),
        (lambda array: YEARS.tolist(), False),
        (lambda array: YEARS.astype(float).tolist(), False),
        (lambda array: data_frame(YEARS), False),
        (lambda array: data_frame(YEARS.astype(float)), True),
    ],
)
def test_an_exact_matrix_keeps_its_digits(kernels, array, form, is_double):
    fit = lstsq(form(array), array(TREND))
    assert fit.rank == 2
    assert_allclose(fit.solution.tolist(), [-992, 0.5], rtol=1e-6)
    assert fit.solution.itemsize == (8 if is_double else 4)


def test_whole_numbers_alone_and_sparse():
    assert pinv(torch.tensor(YEARS), return_rank=True)[1] == 2
    tall, trend = np.tile(YEARS, (9, 1)), np.tile(TREND, 9)
    for A, b in [
        (scipy.sparse.csr_array(tall), trend),
        (torch.tensor(tall).to_sparse(), torch.tensor(trend)),
    ]:
        assert_allclose(lstsq(A, b).solution.tolist(), [-992, 0.5], rtol=1e-6)


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, lambda x: (x + 0.25).tolist()])
def test_a_right_hand_side_keeps_its_digits(form):
    A = np.stack([np.ones(10), np.arange(10)], axis=1).astype(np.float32)
    fit = lstsq(A, form(1_700_000_000 + 3 * np.arange(10)))
    assert fit.solution.dtype == np.float32
    assert fit.solution[1] == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": np.full(3, 1e-60)},
        {"weights": [1e60] * 3},
        {"ridge": 1e-50},
        {"ridge": np.array(1e-50)},
    ],
)
def test_a_widened_matrix_keeps_its_own_cutoff(kernels, options):
    assert_allclose(
        lstsq(RANK_ONE, [0.1, 0, 0.2], **options).solution, [5 / 180, 5 / 60], rtol=1e-6
    )


@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_options_keep_their_range(array):
    A = array(np.diag([2e-30, 1e-30]).astype(np.float32))
    for ridge in (1e-60, np.float64(1e-60), array(np.array(1e-60))):
        assert_allclose(pinv(A, ridge=ridge).diagonal().tolist(), [4e29, 5e29], rtol=1e-6)
    ones = array(np.ones((2, 1), np.float32))
    assert lstsq(ones, [1.0, 5], weights=array(np.array([3e50, 1e50]))).solution.tolist() == [2]


def test_the_mean_of_many_snapshots(rng):
    snapshots = (1013.25 + rng.standard_normal((200_000, 3))).astype(np.float32)
    model = sensors.SensorPlacement(2).fit(snapshots)
    assert_allclose(model.mean_, snapshots.mean(axis=0, dtype=float), rtol=2e-7)


def test_long_sums_of_residuals_and_column_norms(kernels):
    signs = np.tile(np.float32([[1, 1], [1, -1]]), (1_000_000, 1))
    fit = lstsq(signs[:, :1], np.float32(1.1) * signs[:, [1, 1]], equilibrate=True)
    assert_allclose(fit.residuals, 2e6 * 1.1**2, rtol=1e-5)


def test_an_empty_axis_under_broadcasting(library):
    fit = library.call(lstsq, np.ones((1, 3, 1, 3, 1, 1)), np.ones((3, 1, 3, 1, 1, 0)))
    assert (fit.solution.shape, fit.rank.shape) == ((3, 3, 3, 3, 1, 0), (3, 3, 3, 3))
