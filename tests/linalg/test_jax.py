"""JAX arrays work eagerly, on the CPU kernels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import torchsketch as ts
from torchsketch import graph, sensors, sketch

if np.__version__ < "2":
    pytest.skip("JAX needs NumPy 2", allow_module_level=True)
jax = pytest.importorskip("jax")
A = np.random.default_rng(0).standard_normal((30, 6)).astype(np.float32)
CALLS = {
    "pinv": lambda A: ts.pinv(A),
    "pinv with options": lambda A: ts.pinv(A.reshape(2, 15, 6), ridge=A[0, :2] ** 2, rtol=0.5),
    "rank": lambda A: ts.pinv(A, return_rank=True)[1],
    "complex": lambda A: ts.pinv(A + 1j * A[::-1]),
    "lstsq": lambda A: ts.lstsq(A, A[:, 0] ** 2, weights=A[:, 1] ** 2, equilibrate=True).solution,
    "wide lstsq": lambda A: ts.lstsq(A.T, [1, 2, 3, 4, 5, 6], weights=A[0] ** 2).solution,
    "sketched_pinv": lambda A: ts.sketched_pinv(A, 6, seed=0).to_dense(),
    "pinv_product": lambda A: ts.pinv_product(A, A[:6]).to_dense(),
    "cr_factorize": lambda A: ts.cr_factorize(A.T)[1],
    "cur": lambda A: ts.cur(A, 3, seed=0).to_dense(),
    "pivoted_qr": lambda A: ts.pivoted_qr(A)[2],
    "sensors": lambda A: sensors.place_sensors(A, 8),
    "resistance": lambda A: graph.effective_resistance(
        graph.Graph.from_edges([[0, 1], [1, 2]], A[0, :2] ** 2)
    ),
    **{
        kind: lambda A, kind=kind: getattr(sketch, kind)(30, 9, seed=3).mT @ A
        for kind in ("gaussian", "orthonormal", "sparse_sign", "trigonometric", "subsample")
    },
}


@pytest.mark.parametrize("name", CALLS)
def test_results_are_numpy_s(name):
    found = CALLS[name](jax.numpy.asarray(A))
    assert isinstance(found, jax.Array)
    assert_allclose(found, CALLS[name](A), rtol=1e-4, atol=1e-4)


def test_the_kernels_run():
    assert ts.kernel_for(jax.numpy.asarray(A)) == ts.kernel_for(A) != "portable"
    assert (np.asarray(ts.pinv(jax.numpy.asarray(A))) == ts.pinv(A)).all()


def test_other_dtypes():
    assert ts.pinv(jax.numpy.eye(2, dtype="bfloat16")).dtype == "bfloat16"
    assert ts.pinv(jax.numpy.eye(2, dtype="int32")).dtype == "float32"
    with jax.enable_x64(True):
        years = jax.numpy.stack([jax.numpy.ones(35, "int32"), jax.numpy.arange(1990, 2025)], axis=1)
        trend = (years[:, 1] / 2 - 992).astype("float32")
        assert_allclose(ts.lstsq(years, trend).solution, [-992, 0.5], rtol=1e-6)
        assert ts.pinv(jax.numpy.eye(2)).dtype == "float64"


@pytest.mark.parametrize("transform", ["jit", "grad", "vmap"])
def test_a_transform_gets_a_clear_error(transform):
    function = getattr(jax, transform)(lambda A: ts.lstsq(A, A).solution.sum())
    with pytest.raises(TypeError, match=r"traced by a JAX transform.*only eagerly"):
        function(jax.numpy.ones((2, 3, 3)))
