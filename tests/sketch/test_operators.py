import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import gaussian, tolerance, worst_error

from torchsketch import sketch
from torchsketch._core import _philox
from torchsketch.linalg.iterative import _signs

MIXING = ["gaussian", "orthonormal", "sparse_sign", "trigonometric"]
KINDS = [*MIXING, "subsample"]


# Philox4x32-10 in Random123's known-answer tests: counter, key, result.
@pytest.mark.parametrize(
    "line",
    [
        "0 0 0 0 0 0 6627e8d5 e169c58d bc57ac4c 9b00dbd8",
        "ffffffff " * 6 + "408f276d 41c83b0e a20bc7c6 6d5451fd",
        "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 d16cfe09 94fdcceb 5001e420 24126ea1",
    ],
)
def test_philox_gives_its_published_vectors(library, line):
    words = [int(word, 16) for word in line.split()]
    found = _philox.philox([library.array(np.array([x])) for x in words[:4]], *words[4:6])
    assert [library.host(x)[0] for x in found] == words[6:]
    stream = _philox.Stream(*words[4:6], *words[2:4])
    drawn = _signs.generate_stream(_signs.WORDS, stream, 9001, library.array(np.zeros(1)))
    assert_array_equal(library.host(drawn), _philox.words(stream, 9001, np.zeros(1)))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("kind", KINDS)
def test_every_product_is_that_of_one_matrix_in_every_library(
    library, rng, monkeypatch, kind, dtype
):
    S = getattr(sketch, kind)(70, 19, seed=2**63 + 5)
    A, Y = gaussian(rng, (2, 70, 37), dtype), gaussian(rng, (19, 2), dtype)
    found = [
        library.call(S.to_dense, A),
        library.call(S.mT.__matmul__, A),
        library.call(S.__rmatmul__, np.ascontiguousarray(A.swapaxes(-1, -2))),
        library.call(S.__matmul__, Y),
        library.call(S.mT.__matmul__, A[0, :, 0])[None],
    ]
    monkeypatch.setenv("TORCHSKETCH_KERNELS", "off")
    D = S.to_dense()
    for x, expected in zip(
        found, [D, D.T @ A, A.swapaxes(-1, -2) @ D, D @ Y, A[:1, :, 0] @ D], strict=True
    ):
        assert x.dtype == dtype
        assert worst_error(x, expected) < tolerance(dtype, 2)


@pytest.mark.sanitize
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("convert", [scipy.sparse.csc_array, lambda A: torch.tensor(A).to_sparse()])
def test_sparse_input(kernels, rng, kind, convert):
    A = gaussian(rng, (300, 300)) * (rng.random((300, 300)) < 0.02)
    S = getattr(sketch, kind)(300, 20, seed=0)
    assert_allclose(convert(A) @ S, A @ S.to_dense(), atol=1e-13)
    assert_allclose(S.mT @ convert(A), S.to_dense().T @ A, atol=1e-13)


@pytest.mark.parametrize("kind", MIXING)
@pytest.mark.parametrize("subspace", ["random", "leading", "strided"])
def test_distortion(rng, kind, subspace):
    """Ten columns per dimension distort a Gaussian sketch by about sqrt(1/10)."""
    U = np.eye(2048)[:, :: 64 if subspace == "strided" else 1][:, :30]
    U = np.linalg.qr(gaussian(rng, U.shape)).Q if subspace == "random" else U
    for seed in range(5):
        sigma = np.linalg.svd(getattr(sketch, kind)(2048, 300, seed=seed).mT @ U, compute_uv=False)
        assert np.abs(sigma - 1).max() < 0.42
        assert np.mean(sigma**2) == pytest.approx(1, abs=0.06)


def test_distributions():
    values = sketch.gaussian(1000, 100, seed=0).to_dense().ravel() * 10
    assert scipy.stats.kstest(values, "norm").pvalue > 0.01
    S = sketch.sparse_sign(20_000, 24, seed=0).to_dense()
    assert scipy.stats.chisquare(np.r_[(S > 0).sum(0), (S < 0).sum(0)]).pvalue > 0.01
    picks = sum(sketch.subsample(20, 5, seed=seed).to_dense().any(1) for seed in range(400))
    assert scipy.stats.chisquare(picks).pvalue > 0.01


def test_seeds_and_threads(rng):
    state, A = torch.get_rng_state(), torch.tensor(gaussian(rng, (3000, 100)))
    first, second = sketch.sparse_sign(3000, 50), sketch.sparse_sign(3000, 50)
    assert not torch.equal(first.mT @ A, second.mT @ A)
    expected, threads = first.mT @ A, torch.get_num_threads()
    torch.set_num_threads(3)
    assert torch.equal(sketch.sparse_sign(3000, 50, seed=first.seed).mT @ A, expected)
    torch.set_num_threads(threads)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_and_vmap(rng, kind):
    S = getattr(sketch, kind)(12, 9, seed=0)
    A = torch.tensor(gaussian(rng, (2, 12, 3)), requires_grad=True)
    assert torch.autograd.gradcheck(S.mT.__matmul__, A, fast_mode=True, check_forward_ad=True)
    torch.testing.assert_close(torch.vmap(S.mT.__matmul__)(A), S.mT @ A)


def test_errors():
    with pytest.raises(ValueError, match="at most dim=3 columns"):
        sketch.orthonormal(3, 4)
    with pytest.raises(ValueError, match="seed must be at least 0"):
        sketch.gaussian(3, 2, seed=-1)
    with pytest.raises(ValueError, match=r"\(2, 3\) and \(4, 1\)"):
        sketch.gaussian(3, 2).mT @ np.ones((4, 1))
