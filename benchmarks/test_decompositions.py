"""The decompositions against torch's and NumPy's, and the sketches that are built on them."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from sklearn.utils.extmath import randomized_svd

import torchsketch as ts
from torchsketch.bench._decompositions import DECOMPOSITIONS

PEERS = {x.ours.__name__: x.peer for x in DECOMPOSITIONS.values()}
BATCHES = [(4096, 3, 3), (4096, 9, 9), (2048, 16, 16), (256, 32, 32)]
SINGLES = [(3, 3), (16, 16), (32, 32), (96, 96), (400, 400)]
DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])


def _matrices(name, shape, dtype):
    real, imaginary = np.random.default_rng(0).standard_normal((2, *shape))
    A = (real + 1j * imaginary if "complex" in dtype else real).astype(dtype)
    return torch.from_numpy(A + A.mT.conj() if name == "eigh" else A)


@DTYPES
@pytest.mark.parametrize("shape", BATCHES + SINGLES, ids=str)
@pytest.mark.parametrize("name", PEERS)
def test_forward(compare, name, shape, dtype):
    A, ours, peer = _matrices(name, shape, dtype), getattr(ts, name), PEERS[name]
    host = A.numpy()
    peers = {"torch": lambda: peer(torch.linalg, A), "NumPy": lambda: peer(np.linalg, host)}
    compare(f"{name} {shape} {dtype}", lambda: ours(A), peers, seconds=0.2)


def _compare_with_backward(compare, name, shape, dtype):
    A = _matrices(name, shape, dtype).requires_grad_()

    def step(function):
        found = function(A)
        outputs = found if isinstance(found, tuple) else (found,)
        return torch.autograd.grad(outputs, A, [x.detach() for x in outputs])

    peers = {"torch": lambda: step(lambda A: PEERS[name](torch.linalg, A))}
    compare(
        f"{name} {shape} {dtype}, with backward",
        lambda: step(getattr(ts, name)),
        peers,
        seconds=0.2,
    )


@DTYPES
@pytest.mark.parametrize("shape", [*BATCHES, (64, 3, 3)], ids=str)
@pytest.mark.parametrize("name", PEERS)
def test_with_backward(compare, name, shape, dtype):
    _compare_with_backward(compare, name, shape, dtype)


@pytest.mark.parametrize("batch", [64, 4096])
@pytest.mark.parametrize("n", [3, 9])
@pytest.mark.parametrize(
    ("name", "widening", "dtype"),
    [("qr", 2, "float32"), ("qr", 1, "complex64"), ("eigh", 1, "complex64")],
)
def test_with_a_backward_pass_that_is_not_compiled(compare, name, widening, dtype, n, batch):
    _compare_with_backward(compare, name, (batch, n, widening * n), dtype)


@pytest.mark.parametrize(
    ("shape", "rank"),
    [((256, 128, 128), 8), ((64, 512, 256), 16), ((384, 192), 20), ((4000, 2000), 50)],
)
def test_sketched_pinv(compare, shape, rank):
    torch.manual_seed(0)
    A = torch.randn(*shape[:-1], rank) @ torch.randn(*shape[:-2], rank, shape[-1])
    peers = {
        "svd_lowrank": lambda: torch.svd_lowrank(A, rank + 10, niter=0),
        "ours with .error read": lambda: ts.sketched_pinv(A, rank, seed=0).error,
    }
    compare(
        f"sketched_pinv {shape} at rank {rank}", lambda: ts.sketched_pinv(A, rank, seed=0), peers
    )


@pytest.mark.parametrize("shape", [(4000, 2000), (400, 4096), (50_000, 10_000)], ids=str)
def test_randomized_svd(compare, record, shape):
    """The last is sparse. Columns decay, so that the spectrum does."""
    rng, decay = (
        np.random.default_rng(0),
        scipy.sparse.diags_array(np.arange(1, shape[1] + 1) ** -0.5),
    )
    is_sparse = shape[0] > 10_000
    A = (
        scipy.sparse.random_array(shape, density=1e-3, rng=0, format="csr")
        if is_sparse
        else rng.standard_normal(shape)
    ) @ decay
    A = A if is_sparse else np.ascontiguousarray(A)
    peers = {"scikit-learn": lambda: randomized_svd(A, 50, n_iter=2, random_state=0)}
    results = compare(
        f"randomized_svd {shape}",
        lambda: ts.randomized_svd(A, 50, power_iterations=2, seed=0),
        peers,
    )
    errors = [np.sqrt((A**2).sum() - np.sum(S**2)) for _, S, _ in results.values()]
    record("our error over theirs", f"{errors[0] / errors[1]:.4f}")
    assert errors[0] < 1.01 * errors[1]


def test_pivoting(compare):
    rng = np.random.default_rng(0)
    A, basis = rng.standard_normal((1000, 500)), rng.standard_normal((4096, 200))
    peers = {"SciPy": lambda: scipy.linalg.qr(A, pivoting=True, mode="economic")}
    compare("pivoted_qr 1000x500", lambda: ts.pivoted_qr(A), peers)
    peers = {"SciPy": lambda: scipy.linalg.qr(basis.T, pivoting=True, mode="r")[1][:200]}
    results = compare("place_sensors 4096x200", lambda: ts.sensors.place_sensors(basis, 200), peers)
    np.testing.assert_array_equal(*results.values())
