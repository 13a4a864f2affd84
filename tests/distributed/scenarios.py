"""Run by each process of test_processes.py. A scenario asserts against the one-process result."""

import datetime
import sys
from functools import partial
from itertools import pairwise
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from support.graphs import connected
from support.layers import LAYERS, Model, batch
from support.matrices import gaussian, of_rank
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torchsketch
from torchsketch import distributed
from torchsketch.graph import Graph, effective_resistance


def shard(rows, empty=None):
    """This rank's rows. The rank `empty` has none."""
    sizes = [0 if rank == empty else rank + 1 for rank in range(dist.get_world_size())]
    cuts = np.cumsum([0, *sizes]) * rows // sum(sizes)
    return slice(*list(pairwise(cuts))[dist.get_rank()])


def loss(fit, rank):
    """Each rank has its own."""
    return (fit.solution * (rank + 1)).sin().sum().real + fit.residuals.sum() / (rank + 2)


def matches_one_process(m, n, rank, dtype=np.float64, empty=None, **options):
    rng, mine = np.random.default_rng(0), shard(m, empty)
    values = (
        of_rank(rng, (2,), m, n, rank, dtype),
        gaussian(rng, (2, m, 3), dtype),
        rng.uniform(1, 2, (2, m)),
    )
    whole = [torch.tensor(x, requires_grad=True) for x in values]
    own = [x[:, mine].detach().requires_grad_(dist.get_rank() != empty) for x in whole]
    expected = torchsketch.lstsq(*whole[:2], weights=whole[2], **options)
    found = distributed.lstsq(*own[:2], weights=own[2], **options)
    assert_close(found, expected)
    sum(loss(expected, rank) for rank in range(dist.get_world_size())).backward()
    loss(found, dist.get_rank()).backward()
    if dist.get_rank() != empty:
        assert_close([x.grad for x in own], [x.grad[:, mine] for x in whole])


def least_squares():
    for empty in (None, 0, 1):
        matches_one_process(50, 4, 4, empty=empty)
    matches_one_process(50, 6, 3, np.complex128)
    matches_one_process(5, 9, 5)
    matches_one_process(5, 9, 3, ridge=0.1)
    matches_one_process(50, 6, 6, rtol=0.3)
    matches_one_process(50, 6, 3, equilibrate=True)


def default_cutoff_and_vectors():
    A = torch.tensor(of_rank(np.random.default_rng(0), (), 300, 2, 2, np.float32, 2e5))
    fit = distributed.lstsq(A[shard(300)], A[shard(300), 0])
    assert (fit.rank, fit.solution.shape, fit.residuals.shape) == (1, (2,), ())
    assert distributed.lstsq(A[:0], A[:0, 0]).solution.tolist() == [0, 0]


def traffic_does_not_grow_with_the_rows():
    def sent(rows):
        with mock.patch.object(dist, "P2POp", side_effect=dist.P2POp) as operation:
            distributed.lstsq(torch.randn(rows, 5), torch.randn(rows, 2))
        return sum(call.args[1].numel() for call in operation.call_args_list)

    assert 0 < sent(10) == sent(10_000) <= 4 * 5 * 7 * dist.get_world_size().bit_length()


def bad_input_raises_everywhere():
    A, b, bad = torch.ones(4, 2), torch.ones(4), dist.get_rank() == 1
    with pytest.raises(ValueError if bad else RuntimeError, match="has 4 rows"):
        distributed.lstsq(A, b[:3] if bad else b)
    with pytest.raises(TypeError if bad else RuntimeError, match="must be a torch tensor"):
        distributed.lstsq(None if bad else A, b)
    with pytest.raises(ValueError, match=r"columns of A must be the same .* 1 on rank 1"):
        distributed.lstsq(A[:, :1] if bad else A, b)
    with pytest.raises(ValueError, match="ridge must be the same"):
        distributed.lstsq(A, b, ridge=1.0 + bad)
    both = torch.stack([A, A * (torch.nan if bad else 1)])
    assert distributed.lstsq(both, b).rank.tolist() == [1, -1]
    with pytest.raises(ValueError, match="item 1 of"):
        distributed.lstsq(both, b, check_finite=True)
    g = Graph.from_edges([[0, 1], [1, 2]], torch.tensor([1.0, 1 + bad]))
    with pytest.raises(ValueError, match="weights must be the same"):
        distributed.effective_resistance(g, probes=8)
    with pytest.raises(ValueError if bad else RuntimeError, match="nodes are 0 to 2"):
        distributed.effective_resistance(g, [[0, 2 + bad]], probes=8)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(distributed.lstsq(A.requires_grad_(), b)[0].sum(), A, create_graph=True)


def resistances():
    rng = np.random.default_rng(0)
    edges, pairs = connected(rng, 200, 300), [[0, 5], [7, 7], [3, 200], [150, 2]]
    weights = torch.tensor(rng.uniform(1, 2, (2, len(edges))), requires_grad=True)
    g = Graph.from_edges(edges, weights, num_nodes=201)
    for probes in (5, 150):
        found, expected = (
            f(g, pairs, probes=probes, seed=4)
            for f in (distributed.effective_resistance, effective_resistance)
        )
        assert_close(found, expected, rtol=1e-6, atol=0)
        ours, theirs = (torch.autograd.grad(R[:, ::3].sum(), weights)[0] for R in (found, expected))
        dist.all_reduce(ours)
        assert_close(ours / dist.get_world_size(), theirs, rtol=1e-4, atol=1e-7)
    dense = Graph.from_edges(
        np.c_[np.triu_indices(12, 1)],
        torch.rand(66, generator=torch.Generator().manual_seed(0)) + 1,
    )
    stopped = distributed.effective_resistance(dense, eps=0.03, seed=1)
    assert_close(stopped, effective_resistance(dense, eps=0.03, seed=1, method="sketch"))
    fresh = distributed.effective_resistance(g, eps=0.3)
    assert (fresh / effective_resistance(g) - 1).abs().nanmean() < 0.1  # self-loops give 0 / 0


class Sharded(torch.nn.Module):
    def __init__(self, solve):
        super().__init__()
        torch.manual_seed(0)
        self.solve, self.features = solve, torch.nn.Linear(6, 4)
        self.ridge = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, x):
        return self.solve(self.features(x), x[..., 0], ridge=self.ridge).solution


def data_parallel():
    size, gradients = dist.get_world_size(), lambda model: [p.grad for p in model.parameters()]
    for name in LAYERS:
        parallel, alone = (
            DistributedDataParallel(Model(name).double()),
            [Model(name).double() for _ in range(size)],
        )
        for step in range(2):
            for model, rank in [(parallel, dist.get_rank()), *zip(alone, range(size), strict=True)]:
                model(batch(rank + step).double()).sum().backward()
        means = [sum(parts) / size for parts in zip(*map(gradients, alone), strict=True)]
        assert_close(gradients(parallel), means)
    parallel, plain = (
        DistributedDataParallel(Sharded(distributed.lstsq)),
        Sharded(torchsketch.lstsq),
    )
    parallel(batch()[:, shard(9)]).square().sum().backward()
    plain(batch()).square().sum().backward()
    assert_close(gradients(parallel), gradients(plain))


def dtensors():
    from torch.distributed.tensor import Replicate, Shard, distribute_tensor, init_device_mesh

    torch.manual_seed(0)
    mesh, values = init_device_mesh("cpu", (dist.get_world_size(),)), torch.randn(7, 5, 4).double()
    weights = torch.rand(7, 5).double()

    def results(A, weights):
        fit = torchsketch.lstsq(A[..., :3], A[..., 3], weights=weights, ridge=0.1)
        X = torchsketch.pinv(A)
        return X, *fit, *torch.autograd.grad(X.sum() + fit.solution.sum(), A)

    expected = results(values.clone().requires_grad_(), weights)
    for placement in (Shard(0), Shard(1), Replicate()):
        A, w = (distribute_tensor(x, mesh, [placement]) for x in (values, weights))
        found = results(A.requires_grad_(), w)
        assert found[0].placements == (Shard(0) if placement == Shard(0) else Replicate(),)
        assert_close([x.full_tensor() for x in found], list(expected))


def subgroups():
    members = [0, dist.get_world_size() - 1]
    solve = partial(
        distributed.lstsq, torch.ones(1, 1), [dist.get_rank()], group=dist.new_group(members)
    )
    if dist.get_rank() in members:
        assert solve().solution.item() == pytest.approx(members[1] / 2)
    else:
        with pytest.raises(ValueError, match="not in the group"):
            solve()


if __name__ == "__main__":
    store, rank, size, *names = sys.argv[1:]
    limit = datetime.timedelta(seconds=90)
    dist.init_process_group("gloo", f"file://{store}", limit, int(size), int(rank))
    for name in names:
        globals()[name]()
        print(name)
    dist.barrier()
    dist.destroy_process_group()
