"""What only a real GPU can show. The conformance tests run there too, through their fixtures."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.matrices import of_rank

from torchsketch import kernel_for, lstsq, pinv
from torchsketch.cli import main

SHAPES = pytest.mark.parametrize(("m", "n"), [(3, 2), (24, 10), (10, 24), (64, 64), (5000, 4)])


def side_stream(x):
    if torch.is_tensor(x):
        stream = torch.cuda.Stream()
        stream.wait_stream(torch.cuda.current_stream())
        return stream, torch.cuda.stream(stream)
    import cupy

    cupy.cuda.Device().synchronize()
    stream = cupy.cuda.Stream(non_blocking=True)
    return stream, stream


def test_the_doctor_is_content(gpu):
    assert main(["doctor"]) == 0


@SHAPES
def test_work_is_ordered_on_the_current_stream(gpu, rng, m, n):
    host = of_rank(rng, (300,), m, n, 2, np.float32)
    A = gpu.array(host)
    assert kernel_for(A).startswith("cuda")
    stream, current = side_stream(A)
    with current:
        for _ in range(50):
            A = A * 2 / 2
        X = pinv(A) * 1
    stream.synchronize()
    assert_allclose(gpu.host(X), np.linalg.pinv(host.astype(float), 1e-4), atol=1e-3)


def step(A):
    if not torch.is_tensor(A):
        return pinv(A), lstsq(A, A[..., :1], ridge=0.1).solution
    A = A.detach().requires_grad_()
    loss = pinv(A, rtol=1e-4).sum() + lstsq(A, A[..., :1], ridge=0.1).solution.sum()
    return loss.detach(), *torch.autograd.grad(loss, A)


@SHAPES
def test_graph_capture(gpu, rng, m, n):
    first, second = (
        gpu.array(of_rank(rng, (9,), m, n, rank, np.float32)) for rank in (min(m, n), 1)
    )
    expected = [gpu.host(x) for x in step(second)]
    stream, current = side_stream(first)
    with current:
        step(first)
    stream.synchronize()
    if torch.is_tensor(first):
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            results = step(first)
        first[...] = second
        graph.replay()
    else:
        with stream:
            stream.begin_capture()
            results = step(first)
            graph = stream.end_capture()
            first[...] = second
            graph.launch()
        stream.synchronize()
    for x, reference in zip(results, expected, strict=True):
        assert_allclose(gpu.host(x), reference, rtol=1e-4, atol=1e-4)
