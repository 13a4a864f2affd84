"""Released names keep working, so what is public is listed here on purpose."""

import importlib
import importlib.metadata
import pickle
from pathlib import Path

import pytest

import torchsketch

PUBLIC = {
    "torchsketch": """Array KernelWarning LowRank LstsqResult Sketch SketchedInverse cr_factorize
        cur svd svdvals eigh qr matrix_rank null_vector nearest_orthogonal procrustes
        leverage_scores accelerate compat
        fundamental_subspaces generalized_inverse graph kernel_for lstsq nystrom oblique_projector
        penrose_residuals pinv pinv_product pivoted_qr randomized_svd reverse_order_law_holds
        sensors sketch sketched_pinv solve_two_sided ConvergenceError""",
    "torchsketch.sketch": """CUR Sketch SketchedInverse cur gaussian nystrom orthonormal pivoted_qr
        randomized_svd sketched_pinv sparse_sign subsample trigonometric StreamingSketch
        leverage_scores""",
    "torchsketch.graph": """Graph GraphWarning LaplacianPinv Reading algebraic_connectivity
        compare_resistances effective_resistance kirchhoff_index kron_reduce laplacian_pinv
        read_graph resistance_bounds resistance_embedding resistance_gamma resistance_matrix
        sparsify commute_time contract current_flow_closeness resistances_from solve_circuit""",
    "torchsketch.compat.numpy": "eigh lstsq matrix_rank pinv qr svd svdvals",
    "torchsketch.compat.scipy": "eigh lstsq pinv qr svd svdvals",
    "torchsketch.compat.torch": "eigh lstsq matrix_rank pinv qr svd svdvals",
    "torchsketch.nn": """EffectiveResistance LeastSquares PseudoInverse RidgeHead
        SketchedPseudoInverse""",
    "torchsketch.distributed": "effective_resistance lstsq",
    "torchsketch.sensors": "SensorPlacement place_sensors reconstruct",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_all_is_true(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    for attribute in module.__all__:
        assert getattr(module, attribute).__doc__


@pytest.mark.parametrize("name", PUBLIC)
def test_classes_name_a_public_module(name):
    module = importlib.import_module(name)
    for kind in (x for x in map(vars(module).get, module.__all__) if isinstance(x, type)):
        assert kind.__module__ in PUBLIC
        assert pickle.loads(pickle.dumps(kind)) is kind


def test_the_version_is_that_of_the_distribution():
    assert torchsketch.__version__ == importlib.metadata.version("torchsketch-linalg")


def test_the_oldest_versions_that_are_tested_are_those_declared():
    tomllib = pytest.importorskip("tomllib")
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    project, groups = settings["project"], settings["dependency-groups"]
    declared = project["dependencies"] + project["optional-dependencies"]["torch"]
    assert [x.replace(">=", "==") for x in declared] == groups["oldest"] + groups["oldest-torch"]
