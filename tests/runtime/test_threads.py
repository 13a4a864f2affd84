import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from support.matrices import gaussian, of_rank
from support.processes import run_python

from torchsketch import lstsq, pinv


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.sanitize
@pytest.mark.parametrize("shape", [(700, 6, 5), (700, 4, 9), (9, 40, 30), (1, 600, 200)])
def test_the_same_bits_for_any_thread_count_and_any_batch(rng, set_threads, shape):
    count, m, n = shape
    ranks = rng.choice([min(m, n), 2], count, p=[0.85, 0.15])
    A = np.stack([of_rank(rng, (), m, n, rank, np.float32) for rank in ranks])
    B = gaussian(rng, (count, m, 2), np.float32)
    set_threads(1)
    X, fit = pinv(A), lstsq(A, B)
    for threads in (2, 5):
        set_threads(threads)
        assert_array_equal(pinv(A), X)
        assert_array_equal(lstsq(A, B).solution, fit.solution)
    for index in range(0, count, 11):
        assert_array_equal(pinv(A[index]), X[index])
        assert_array_equal(lstsq(A[index], B[index]).solution, fit.solution[index])


@pytest.mark.sanitize
def test_calls_from_several_python_threads(rng, set_threads):
    set_threads(3)
    batches = [gaussian(rng, (300, size, 4)) for size in range(4, 12)] * 6
    with ThreadPoolExecutor(6) as pool:
        for A, X in zip(batches, list(pool.map(pinv, batches)), strict=True):
            assert_array_equal(X, pinv(A))


def test_the_gil_is_released(rng):
    A, started, order = gaussian(rng, (600, 64, 64)), threading.Event(), []
    pinv(A[:1])
    other = threading.Thread(target=lambda: (started.wait(), order.append("other")))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)  # The other thread can now run only if the GIL is given up.
    try:
        other.start()
        started.set()
        pinv(A)
        order.append("pinv")
    finally:
        sys.setswitchinterval(interval)
    other.join()
    assert order == ["other", "pinv"]


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
@pytest.mark.parametrize("threads", [1, 3])
def test_omp_num_threads_counts_without_torch(threads):
    program = """
        import os, sys, numpy as np, torchsketch
        before = len(os.listdir("/proc/self/task"))
        torchsketch.pinv(np.ones((5000, 8, 8)))
        print(len(os.listdir("/proc/self/task")) - before + 1, "torch" in sys.modules)
    """
    assert run_python(program, OMP_NUM_THREADS=str(threads)) == f"{threads} False"


@pytest.mark.parametrize("used_before_the_fork", [True, False])
def test_forked_processes_and_data_loader_workers(used_before_the_fork):
    program = f"""
        import multiprocessing, numpy as np, torch
        A = np.random.default_rng(0).standard_normal((3000, 6, 4))
        expected = np.linalg.pinv(A)

        def is_right(_=None):
            import torchsketch
            return bool(np.allclose(torchsketch.pinv(A), expected))

        torch.set_num_threads(2)
        torch.ones(1 << 20).sin()  # starts OpenMP's threads, which a fork does not inherit
        assert not {used_before_the_fork} or (is_right() and is_right())
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply(is_right))
        loader = torch.utils.data.DataLoader(
            range(2), collate_fn=is_right, num_workers=2, multiprocessing_context="fork"
        )
        print(*loader)
    """
    assert run_python(program).split() == ["True"] * 3


@pytest.mark.sanitize
def test_threads_that_share_a_deficient_matrix_change_no_bit(rng):
    A = torch.tensor(rng.standard_normal((410, 120)) @ rng.standard_normal((120, 250)))
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append(pinv(A, return_rank=True))
    finally:
        torch.set_num_threads(before)
    assert all(torch.equal(X, results[0][0]) and rank == 120 for X, rank in results)


@pytest.mark.parametrize(("setting", "borrows"), [("", sys.platform == "linux"), ("own", False)])
def test_borrowing_torch_s_threads_can_be_turned_off(setting, borrows):
    program = """
        import torch, torchsketch
        from torchsketch.native import _native
        borrowed = []
        _native.borrow_openmp = borrowed.append
        print(torchsketch.pinv(2 * torch.ones(9000, 1, 1)).mean().item(), bool(borrowed))
    """
    assert run_python(program, TORCHSKETCH_THREADS=setting) == f"0.5 {borrows}"
