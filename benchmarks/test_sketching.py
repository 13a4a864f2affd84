import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
import torch
from sklearn.utils.extmath import randomized_svd

import torchsketch
from torchsketch.bench._cases import LOW_RANK
from torchsketch.bench._inputs import matrices
from torchsketch.sensors import SensorPlacement, place_sensors


def test_sketched_pinv(compare, record):
    algorithms = pytest.importorskip("skerch.algorithms")
    A = torch.from_numpy(matrices(LOW_RANK))
    results = compare(
        LOW_RANK.label,
        lambda: torchsketch.sketched_pinv(A, 50, seed=0),
        {
            "torch.linalg.pinv": lambda: torch.linalg.pinv(A),
            "torch.svd_lowrank": lambda: torch.svd_lowrank(A, 60, niter=0),
            "scikit-learn": lambda: randomized_svd(A.numpy(), 50, n_iter=0, random_state=0),
            "skerch": lambda: algorithms.ssvd(A, "cpu", A.dtype, 60),
        },
    )
    exact, inverses = results.pop("torch.linalg.pinv"), {"ours": results.pop("ours").to_dense()}
    for name, factors in results.items():
        U, S, V = map(torch.as_tensor, factors)
        V = V if name == "torch.svd_lowrank" else V.mT
        inverses[name] = V[:, :50] / S[:50] @ U[:, :50].mT
    errors = {name: float((X - exact).norm() / exact.norm()) for name, X in inverses.items()}
    record("distance from A+", ", ".join(f"{error:.0e} {name}" for name, error in errors.items()))
    assert errors["ours"] < 1e-10


def test_sparse_sign(compare):
    rng = np.random.default_rng(0)
    A, S = (
        rng.standard_normal((100_000, 500)),
        torchsketch.sketch.sparse_sign(100_000, 4000, seed=0),
    )
    blocks = [S @ np.eye(4000, 250, -first) for first in range(0, 4000, 250)]
    by_columns = scipy.sparse.hstack(list(map(scipy.sparse.csr_array, blocks))).T.tocsc()
    by_rows = by_columns.tocsr()
    peers = {"SciPy CSC": lambda: by_columns @ A, "SciPy CSR": lambda: by_rows @ A}
    results = compare("sparse sign 100,000x500 to 4,000 rows", lambda: S.mT @ A, peers)
    np.testing.assert_allclose(results["ours"], results["SciPy CSR"], atol=1e-11)


def test_sparse_memory(benchmark, record):
    A = scipy.sparse.random_array((10**6, 10**5), density=5e-5, rng=0, format="csr")
    tracemalloc.start()
    X = benchmark.pedantic(torchsketch.sketched_pinv, (A, 50), {"seed": 0})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    unit = 12 * A.nnz + 8 * sum(A.shape) * 60
    record("sparse 1,000,000x100,000 rank 50", f"peak {peak / 1e9:.2f} GB, {peak / unit:.1f} units")
    assert X.rank == 50


def test_error_estimate(benchmark, record):
    def ratio(seed):
        rng, k = np.random.default_rng(seed), np.arange(1, 201)
        U, V = (np.linalg.qr(rng.standard_normal((rows, 200))).Q for rows in (300, 200))
        A = U * [0.9**k, 0.5**k, 1.0 / k, 1.0 / k**2][seed % 4] @ V.T
        X = torchsketch.sketched_pinv(A, 20, seed=seed)
        return X.error * np.linalg.norm(A) / np.linalg.norm(A - A @ (X @ A))

    ratios = benchmark.pedantic(lambda: np.array([ratio(seed) for seed in range(400)]))
    share = np.mean(np.abs(np.log2(ratios)) < 1)
    record(".error within a factor of 2", f"{share:.1%} of 400 trials")
    assert share >= 0.95


def test_sensor_placement(compare):
    optimizers = pytest.importorskip("pysensors.optimizers")
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((100_000, 100))).Q
    peer = {"PySensors": lambda: optimizers.QR().fit(basis).get_sensors()[:100]}
    results = compare("100 sensors among 100,000", lambda: place_sensors(basis, 100), peer)
    assert results["ours"].tolist() == results["PySensors"].tolist()


def test_unseen_faces(benchmark, record, data):
    pysensors = pytest.importorskip("pysensors")
    faces = scipy.io.loadmat(data / "fields" / "olivettifaces.mat")["faces"].T / 255
    seen, unseen = faces[:300], faces[300:]
    ours = benchmark.pedantic(lambda: -SensorPlacement(100, 50).fit(seen).score(unseen))
    peer = pysensors.SSPOR(pysensors.basis.SVD(50, random_state=0), n_sensors=100).fit(seen, seed=0)
    samples = unseen[:, peer.get_selected_sensors()]
    theirs = np.sqrt(np.mean((peer.predict(samples, method="unregularized") - unseen) ** 2))
    record("unseen faces, 100 sensors, 50 modes", f"RMS {ours:.4f}; PySensors' QR {theirs:.4f}")
    assert ours < theirs
