"""Each training example learns in a short run."""

import importlib
from pathlib import Path

import pytest
from matplotlib.image import imread


@pytest.fixture(autouse=True)
def _examples(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")


@pytest.mark.parametrize(
    "name",
    ["few_shot_digits", "outlier_weights", "inverse_kinematics", "conductances", "registration"],
)
def test_the_error_on_unseen_data_at_least_halves(tmp_path, name):
    picture = tmp_path / "plot.png"
    before, after = importlib.import_module(name).main(["--steps", "80", "--output", str(picture)])
    assert after < before / 2
    assert imread(picture).std() > 0


def test_an_absent_device_is_named(capsys):
    with pytest.raises(SystemExit):
        importlib.import_module("conductances").main(["--device", "cuda:99"])
    assert "--device cuda:99 is not available" in capsys.readouterr().err


def test_the_current_map(tmp_path):
    """Scaling all conductances divides the resistance, so the gains add up to it."""
    arguments = ["--rows", "40", "--output", str(tmp_path / "map.png")]
    resistance, gains = importlib.import_module("current_map").main(arguments)
    assert gains == pytest.approx(resistance)
    assert imread(tmp_path / "map.png").std() > 0
