import pickle
import sys

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from support.matrices import gaussian, of_rank, tolerance, with_spectrum, worst_error
from support.processes import run_python

from torchsketch import LowRank, leverage_scores, nystrom, sketched_pinv
from torchsketch.sketch import StreamingSketch


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_any_order_and_any_split_give_the_sketches_of_the_whole(library, rng, dtype):
    A = with_spectrum(rng, (), 90, 60, 0.6 ** np.arange(60), dtype)
    first, second = (StreamingSketch(A.shape, 6, seed=3) for _ in range(2))
    for start in rng.permutation(9) * 10:
        (first if start % 20 else second).add_rows(start, library.array(A[start : start + 10] / 2))
    merged = first.merge(second).add(library.array(A / 2))
    options = {"sketch": "gaussian", "seed": 3}
    assert worst_error(
        library.host(merged.approximation().to_dense()), nystrom(A, 6, **options).to_dense()
    ) < tolerance(dtype, 20)
    X, expected = merged.pinv(), sketched_pinv(A, 6, method="nystrom", **options)
    assert worst_error(library.host(X.to_dense()), expected.to_dense()) < tolerance(dtype, 200)
    assert (int(X.rank), bool(X.rank_preserved), X.kind) == (6, False, "{1,2}")
    assert float(X.error) == pytest.approx(expected.error, rel=0.05)


def test_a_pickle_goes_on_where_it_stopped_and_widens(rng):
    A, stream = of_rank(rng, (), 300, 40, 3, np.complex128), StreamingSketch((300, 40), 5)
    A[:100] = 0
    stored = pickle.dumps(
        stream.add_rows(0, np.zeros((100, 40), np.float32)).add(LowRank(A.real, np.eye(40)))
    )
    assert len(stored) < 8 * 1.2 * (300 * 15 + 40 * 46)
    loaded = pickle.loads(stored).add_rows(100, scipy.sparse.csr_array(1j * A[100:].imag))
    X = loaded.add_rows(5, np.zeros((2, 40), np.float32)).pinv()
    assert (X.rank, X.rank_preserved) == (3, True)
    assert_allclose(loaded.approximation().to_dense(), A, atol=1e-14)
    assert pickle.loads(pickle.dumps(loaded.pinv())).rank == 3


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: x.add_rows(3, np.ones((2, 3))), ValueError, r"at most 1, 3\) from row 3 on"),
        (lambda x: x.add_rows(0, np.ones(3)), ValueError, r"block has shape \(3,\)"),
        (lambda x: x.add_rows(-1, np.ones((1, 3))), ValueError, "at least 0"),
        (lambda x: x.add(np.ones((3, 3))), ValueError, r"must be \(4, 3\)"),
        (lambda x: x.add_rows(0, [[1, np.nan, 1]]), ValueError, "nothing of it was added"),
        (lambda x: x.add(torch.ones(4, 3)), TypeError, "is a PyTorch array"),
        (lambda x: x.merge(StreamingSketch((4, 3), 1)), ValueError, "with one seed"),
    ],
)
def test_an_error_loses_nothing(call, error, message):
    stream = StreamingSketch((4, 3), 1, seed=0)
    assert not stream.approximation().to_dense().any()
    stream.add(np.ones((4, 3)))
    with pytest.raises(error, match=message):
        call(stream)
    assert_allclose(stream.approximation().to_dense(), 1)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_a_file_larger_than_the_memory_cap(tmp_path):
    """The cap counts all private memory, and not a file that is mapped for reading."""
    program = f"""
        import resource
        import numpy as np
        from torchsketch.sketch import StreamingSketch
        rng, path = np.random.default_rng(0), {str(tmp_path / "A.bin")!r}
        left, right = rng.standard_normal((10_000, 4), "f"), rng.standard_normal((4, 5000), "f")
        with open(path, "wb") as file:
            for start in range(0, 10_000, 250):
                file.write(left[start : start + 250] @ right)
        used = int(open("/proc/self/status").read().split("VmData:")[1].split()[0]) * 1024
        resource.setrlimit(resource.RLIMIT_DATA, (used + 100_000_000,) * 2)
        A = np.memmap(path, "f", "r", shape=(10_000, 5000))
        try:
            A.copy()
        except MemoryError:
            stream = StreamingSketch(A.shape, 4, seed=0)
            for start in rng.permutation(10) * 1000:
                stream.add_rows(start, A[start : start + 1000])
            x = rng.standard_normal(5000, "f")
            print(np.allclose(stream.approximation() @ x, left @ (right @ x), atol=0.01))
    """
    assert run_python(program) == "True"


def exact_scores(A, rank):
    return np.sum(np.abs(np.linalg.svd(A, full_matrices=False)[0][..., :rank]) ** 2, axis=-1)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize(("m", "n", "rank"), [(20, 5, 5), (20, 5, 2), (4, 9, 4), (3, 0, 0)])
def test_leverage_scores(library, rng, m, n, rank, dtype):
    A = of_rank(rng, (2,), m, n, rank, dtype, 100)
    found = library.call(leverage_scores, A)
    assert_allclose(found, exact_scores(A, rank), atol=tolerance(dtype, 100))
    assert (found.dtype, found.min() >= 0, found.max() <= 1) == (A.real.dtype, True, True)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array, torch.tensor])
@pytest.mark.parametrize("eps", [0.25, 0.9])
def test_sketched_scores_are_within_eps_of_each(rng, convert, eps):
    A = of_rank(rng, (), 6000, 12, 10, condition=1e6) * rng.standard_cauchy((6000, 1)) ** 2
    A[:3] = np.eye(3, 6000) @ A * 1e3
    expected = exact_scores(A, 10)
    for seed in range(5):
        errors = np.abs(np.asarray(leverage_scores(convert(A), eps=eps, seed=seed)) / expected - 1)
        assert 1e-3 < errors.max() < eps


def test_scores_of_many_columns_are_sketched_twice(rng):
    A = gaussian(rng, (6000, 740), np.float32) * rng.uniform(0.1, 2, (6000, 1)).astype(np.float32)
    ratios = leverage_scores(A, eps=0.9, seed=0) / np.sum(np.linalg.qr(A)[0] ** 2, axis=1)
    assert 0.05 < np.abs(ratios - 1).max() < 0.9
    assert ratios.mean() == pytest.approx(1, abs=0.02)


def test_scores_have_gradients_and_fail_alone(rng):
    A = torch.tensor(gaussian(rng, (2, 6, 3)), requires_grad=True)
    assert torch.autograd.gradcheck(leverage_scores, A)
    spoilt = torch.stack([A[0], A[1] * torch.nan])
    assert leverage_scores(spoilt).isnan().sum(-1).tolist() == [0, 6]
