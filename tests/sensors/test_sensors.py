import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.utils import estimator_checks
from support.matrices import H, gaussian, of_rank

from torchsketch.sensors import SensorPlacement, place_sensors, reconstruct

LINE = np.stack([np.ones(41), np.linspace(-1, 1, 41)], axis=1)


def test_more_sensors_than_modes(library):
    assert set(library.call(place_sensors, LINE, 4)) == {0, 1, 39, 40}
    assert set(library.call(place_sensors, np.c_[LINE, LINE], 4)) == {0, 1, 39, 40}


@pytest.mark.parametrize("size", [50, 10_000])
def test_without_constraints_they_are_lapacks_pivots(library, rng, size):
    basis = gaussian(rng, (2, size, 7))
    expected = [scipy.linalg.qr(B.T, pivoting=True, mode="r")[1][:7] for B in basis]
    assert_array_equal(library.call(place_sensors, basis, 7), expected)
    idle = {"allowed": np.ones(size, bool), "costs": np.zeros(size), "fixed": []}
    assert_array_equal(library.call(place_sensors, basis, 7, **idle), expected)


def test_lu_takes_the_rows_of_complete_pivoting(library, rng):
    basis, order = gaussian(rng, (8, 8)), np.arange(8)
    for step, other in enumerate(scipy.linalg.lapack.dgetc2(basis)[1]):
        order[[step, other]] = order[[other, step]]
    assert_array_equal(library.call(place_sensors, basis, 8, method="lu"), order)


@pytest.mark.parametrize("method", ["qr", "lu"])
def test_each_extra_sensor_maximizes_the_determinant(library, rng, method):
    basis = gaussian(rng, (30, 3), np.complex128)
    chosen = library.call(place_sensors, basis, 9, method=method).tolist()
    for k in range(3, 9):
        trials = {i: basis[[*chosen[:k], i]] for i in range(30) if i not in chosen[:k]}
        assert chosen[k] == max(trials, key=lambda i: abs(np.linalg.det(H(trials[i]) @ trials[i])))


def test_constraints(library, rng):
    assert set(library.call(place_sensors, LINE, 2, allowed=range(10, 31))) == {10, 30}
    assert library.call(place_sensors, LINE, 2, fixed=[25]).tolist() == [25, 0]
    assert set(library.call(place_sensors, LINE, 2, costs=9.0 * (abs(LINE[:, 1]) > 0.81))) == {
        4,
        36,
    }
    assert set(library.call(place_sensors, LINE, 4, min_spacing=5)) == {0, 5, 35, 40}
    points, basis = rng.random((200, 2)), gaussian(rng, (200, 4))
    chosen = library.call(place_sensors, basis, 9, coordinates=points, min_spacing=0.2)
    assert pdist(points[chosen]).min() >= 0.2


def test_reconstruction(library, rng):
    basis, coefficients = gaussian(rng, (2, 30, 4)), gaussian(rng, (2, 4, 3))
    fields, indices = basis @ coefficients, place_sensors(basis, 6)
    samples = np.take_along_axis(fields, indices[..., None], 1)
    assert_allclose(library.call(reconstruct, basis, indices, samples), fields)
    assert_allclose(library.call(reconstruct, basis, indices, samples[..., 0]), fields[..., 0])
    B, y = basis[0, indices[0]], samples[0, :, 0]
    expected = basis[0] @ np.linalg.solve(B.T @ B + 0.5 * np.eye(4), B.T @ y)
    assert_allclose(
        library.call(reconstruct, basis[0], indices[0].tolist(), y, ridge=0.5), expected
    )


def test_reconstruction_is_differentiable(rng):
    basis, samples = (torch.tensor(gaussian(rng, s), requires_grad=True) for s in [(9, 2), 3])
    assert torch.autograd.gradcheck(
        lambda B, y: reconstruct(B, place_sensors(B, 3), y), (basis, samples)
    )


def test_the_estimator_recovers_low_rank_fields(library, rng):
    snapshots = of_rank(rng, (), 40, 25, 3) + 5
    model = SensorPlacement(6, 5).fit(library.array(snapshots[:30]))
    unseen = library.array(snapshots[30:])
    assert_allclose(library.host(model.predict(model.transform(unseen))), snapshots[30:])
    assert -1e-12 < model.score(unseen) <= 0


def test_the_estimator_works_with_scikit_learn(rng):
    model = SensorPlacement(6, method="lu")
    assert clone(model).get_params() == model.get_params()
    search = GridSearchCV(model, {"n_modes": [1, 3]}, cv=2).fit(of_rank(rng, (), 40, 25, 3))
    assert search.best_params_ == {"n_modes": 3}
    with pytest.raises(ValueError, match="not fitted"):
        model.predict(np.ones(6))


def test_extra_sensors_beat_pivots_past_the_rank_on_unseen_faces(data):
    faces = scipy.io.loadmat(data / "fields" / "olivettifaces.mat")["faces"].T / 255
    model, unseen = SensorPlacement(100, 50, ridge=None).fit(faces[:300]), faces[300:]
    pivots = scipy.linalg.qr(model.basis_.T, pivoting=True, mode="r")[1][:100]
    centred = (unseen - model.mean_).T
    misfit = reconstruct(model.basis_, pivots, centred[pivots]) - centred
    assert -model.score(unseen) < 0.95 * np.sqrt(np.mean(misfit**2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: place_sensors(LINE, 3, allowed=[1, 2]), "count is 3, but only 2 locations"),
        (lambda: place_sensors(LINE, 5, min_spacing=20), "only 3 sensors fit"),
        (lambda: place_sensors(LINE, 2, fixed=[41]), "fixed holds 41"),
        (lambda: place_sensors(LINE, 2, fixed=[1, 1]), "distinct"),
        (lambda: place_sensors(LINE, 2, costs=[1, 2]), "costs has shape"),
        (lambda: place_sensors(LINE * np.nan, 2), "finite"),
        (lambda: reconstruct(LINE, [0, 1], [1, 2, 3]), "there are 2 sensors"),
        (lambda: reconstruct(LINE, [0, -1], [1, 2]), "indices holds -1"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_example_draws_its_picture(data, tmp_path):
    script = Path(__file__).parents[2] / "examples" / "faces.py"
    arguments = [data / "fields" / "olivettifaces.mat", "--output", tmp_path / "faces.png"]
    printed = subprocess.check_output([sys.executable, script, *arguments], text=True)
    few, many = (float(line.split()[-1]) for line in printed.splitlines())
    assert many < few < 0.1
    assert (tmp_path / "faces.png").read_bytes().startswith(b"\x89PNG")


def test_the_papers_lu_reconstruction(library):
    def recovered(basis):
        where, columns = place_sensors(basis, 1, method="lu", return_columns=True)
        return reconstruct(basis, where, [4.0], columns=columns), columns

    field, columns = library.call(recovered, np.array([[2.0, 4], [3, 1], [0, 2]]))
    assert_allclose(field, [4, 1, 2])
    assert columns.tolist() == [1]


def test_as_many_sensors_as_snapshots_do_not_overfit(data):
    faces = scipy.io.loadmat(data / "fields" / "olivettifaces.mat")["faces"].T.astype(np.float32)
    assert -SensorPlacement(300).fit(faces[:300]).score(faces[300:]) < 19


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_estimator_at_any_scale(rng, scale):
    snapshots = (of_rank(rng, (), 40, 25, 3) + 1e-3 * rng.standard_normal((40, 25))).astype(
        np.float32
    )
    scores = [
        SensorPlacement(6).fit(x[:30]).score(x[30:])
        for x in (snapshots, snapshots * np.float32(scale))
    ]
    assert scores[1] == pytest.approx(scores[0] * scale, rel=1e-2, abs=0)


def test_feature_names_and_the_inverse_transform(rng):
    pandas = pytest.importorskip("pandas", exc_type=ImportError)
    table = pandas.DataFrame(of_rank(rng, (), 20, 5, 2), columns=list("abcde"))
    model = SensorPlacement(3, 2).fit(table)
    names = model.get_feature_names_out()
    assert names.tolist() == ["abcde"[x] for x in model.sensors_]
    assert_allclose(model.inverse_transform(table[names]), table, atol=1e-12)
    with pytest.raises(ValueError, match="same order"):
        model.inverse_transform(table[names[::-1]])
    with pytest.raises(NotFittedError):
        SensorPlacement(3).get_feature_names_out()
    for check in (
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
    ):
        check("SensorPlacement", SensorPlacement(2))


class WithoutPredict(SensorPlacement):
    """The checks give `predict` whole snapshots, but ours takes what the sensors read."""

    predict = score = property()


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks():
    """docs/sensors.md says why these three cannot apply."""
    results = estimator_checks.check_estimator(WithoutPredict(2), on_fail=None)
    failed = {x["check_name"] for x in results if x["status"] == "failed"}
    assert failed == {"check_complex_data", "check_estimators_nan_inf", "check_fit2d_predict1d"}
