"""The counts of the cost model, so that a design which goes serial again fails."""

import numpy as np
import pytest
import torch
from gpu_model import cards, jobs, laplacians, published
from gpu_model.tally import on_card
from support import emulator

from torchsketch import lstsq
from torchsketch.bench._derived import derived_seconds
from torchsketch.bench._inputs import grid
from torchsketch.bench._model_jobs import (
    BY_LIBRARY,
    BY_PRODUCTS,
    DECOMPOSITIONS,
    JOBS,
    LARGE,
    SMALL_GRAPHS,
    TALL,
)
from torchsketch.cli._families import families
from torchsketch.graph import Graph, effective_resistance

pytest.importorskip("cuda.bindings")
pytestmark = pytest.mark.skipif(bool(emulator.obstacle()), reason="it needs the emulator's tools")

COSTLY = pytest.mark.costly("model jobs")
# The jobs that are known to miss their targets under NVRTC 13.0. docs/cuda.md says why.
MISSED = [
    "pinv of 1,000,000 of 3x3, backward",
    "pinv of 100,000 of 8x8, complex64",
    "lstsq of 1,000,000x100, forward and backward",
    "lstsq of 1,000,000x100, condition 1e6, forward and backward",
    "sparse sign sketch of 100,000x500 from the left, to 4,000",
    "sparse sign sketch of 500x100,000 from the right, to 4,000",
    "eigh of 100,000 of 16x16",
]


def judge(job, tally, target):
    ratio = tally.seconds / jobs.bound(job, cards.A100)
    assert tally.seconds == pytest.approx(derived_seconds()[job.name], rel=0.2), "make gpu-model"
    assert ratio >= 1
    assert (ratio > target) == (job.name in MISSED)
    if job.name in MISSED:
        pytest.xfail(f"it takes {ratio:.1f} times the bound, and its target is {target}")


@pytest.mark.parametrize("job", [x for x in JOBS if x.target], ids=lambda x: x.name)
@COSTLY
def test_a_job_fills_the_card_and_meets_its_target(job):
    tally = jobs.tallied(job, cards.A100)
    assert (tally.host_reads, tally.main_kernel.blocks >= 108) == (0, True)
    assert tally.launches <= (14 if "forward and backward" in job.name else 6)
    assert tally.main_kernel.active_lanes >= 16
    if "x3" in job.name or "1,000,000 of 8x8" in job.name:
        assert tally.main_kernel.blocks * tally.main_kernel.threads == 1_000_000
    judge(job, tally, job.target)


@pytest.mark.parametrize("job", LARGE, ids=lambda x: x.name)
@COSTLY
def test_a_batch_of_large_matrices_is_one_launch(job):
    tally = jobs.tallied(job, cards.A100)
    assert (tally.launches, tally.host_reads, tally.main_kernel.blocks) == (1, 0, 64)
    assert tally.seconds < 0.03


@pytest.mark.parametrize("job", DECOMPOSITIONS, ids=lambda x: x.name)
@COSTLY
def test_a_decomposition_is_one_launch_that_fills_the_card(job):
    tally = jobs.tallied(job, cards.A100)
    assert (tally.launches, tally.host_reads, tally.main_kernel.blocks >= 108) == (1, 0, True)
    assert tally.main_kernel.active_lanes >= 12
    judge(job, tally, 5 if "3x3" in job.name else 50)


@pytest.mark.parametrize(
    "edges", [lambda: grid(300, 300), lambda: laplacians.power_law(100_000)], ids=["grid", "hubs"]
)
@COSTLY
def test_a_resistance_sketch_fills_the_card_in_short_launches(edges):
    """`make gpu-model` has graphs of ten and five times the size."""
    tally, iterations, _, bound, _ = laplacians.sketched(edges(), cards.A100)
    assert tally.main_kernel.blocks >= 108
    assert tally.host_reads <= iterations + 2 <= 16
    assert tally.launches <= 100 * (iterations + 1)
    assert max(x.seconds(cards.A100) for x in tally.kernels) < 1e-3
    assert 1 <= tally.seconds / bound <= laplacians.TARGET


@COSTLY
@pytest.mark.parametrize("job", BY_PRODUCTS, ids=lambda x: x.name)
def test_the_gradient_of_pinv_is_ahead_of_plain_products(job):
    tally = jobs.tallied(job, cards.A100)
    assert (tally.launches, tally.host_reads) == (2, 0)
    assert tally.seconds < jobs.plain_seconds(job, cards.A100)


@pytest.mark.parametrize("job", BY_LIBRARY, ids=lambda x: x.name)
def test_the_library_tier_waits_at_most_twice(job):
    tally = jobs.tallied(job, cards.A100)
    assert (tally.kernels, tally.host_reads <= 2) == ([], True)
    assert tally.seconds < 1.2 * jobs.plain_seconds(job, cards.A100)


def test_every_job_has_a_plain_time():
    for job in JOBS:
        assert jobs.plain_seconds(job, cards.RTX_4090) >= jobs.bound(job, cards.RTX_4090) / 2


def test_small_graphs_stay_on_the_device():
    tally = jobs.tallied(SMALL_GRAPHS, cards.A100)
    assert (tally.host_reads, [x.blocks for x in tally.kernels]) == (0, [10_000, 10_000])


def test_a_bad_weight_that_is_not_read_fails_its_own_graph():
    with on_card(cards.A100, budget=2**62):
        g = Graph.from_edges([[0, 1], [1, 2], [3, 4], [5, 6]])
        R = effective_resistance(g.with_weights(torch.tensor([1, -1, 4, np.nan])))
        with pytest.raises(ValueError, match="edge 0"):
            Graph.from_edges([[0, 1]], torch.tensor([-1.0]))
    np.testing.assert_array_equal(R, [np.nan, np.nan, 0.25, np.nan])


@COSTLY
def test_a_card_with_slow_float64_does_not_wait_for_it():
    """Only the last sums of each slab are in double."""
    job = TALL[0]
    fast, slow = (jobs.tallied(job, card) for card in (cards.A100, cards.RTX_4090))
    assert fast.main_kernel.instructions["double"] > fast.main_kernel.instructions["single"]
    limits = slow.main_kernel.limits(cards.RTX_4090)
    assert limits["double"] < max(limits.values()) / 4
    assert slow.main_kernel.blocks >= cards.RTX_4090.multiprocessors
    assert slow.seconds < fast.main_kernel.seconds(cards.RTX_4090)


@pytest.mark.parametrize("entry", published.PUBLISHED)
@COSTLY
def test_the_model_is_near_published_timings(entry):
    assert 1 / 1.5 < published.derived_rate(entry) / published.PUBLISHED[entry] < 1.5


def test_host_reads_and_library_calls_are_counted(monkeypatch):
    with on_card(cards.A100) as tally:
        monkeypatch.setenv("TORCHSKETCH_KERNELS", "off")
        lstsq(torch.eye(3), torch.ones(3))
    assert tally.host_reads == 2
    assert any(call.is_factorization for call in tally.calls)
    assert not tally.kernels


@pytest.mark.parametrize(
    "label",
    [
        "pinv float32, part of a warp",
        "pinv float32, a thread, at full rank",
        "lstsq gradient float32, in slabs",
        "lstsq float32, one matrix",
        "lstsq float32, refined",
        "pinv gradient float32, by products, tall",
        "sketch float32",
        "graph float32",
        "small graphs float64",
        "svd float32, a thread",
    ],
)
@COSTLY
def test_what_nvrtc_makes_agrees_with_the_portable_path(label):
    """The other tests of values run what the host's compiler makes of the source."""
    (family,) = (x for x in families() if x.label == label)
    with on_card(cards.A100, budget=2**62) as tally:
        family.compare(np.zeros(1, family.dtype))
    assert tally.kernels
