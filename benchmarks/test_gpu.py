import pytest

from torchsketch.bench._cases import EXACT
from torchsketch.bench._contenders import contenders
from torchsketch.bench._platforms import Unavailable, platform_named


@pytest.mark.parametrize("name", ["torch-cuda", "cupy"])
@pytest.mark.parametrize("case", EXACT, ids=lambda case: case.label)
def test_exact_on_a_gpu(compare, case, name):
    try:
        platform = platform_named(name)
        ours, *peers = contenders(case, platform)
    except Unavailable as reason:
        pytest.skip(str(reason))
    runs = {peer.name: peer.run for peer in peers if peer.kernel is None}
    results = compare(f"{name}: {case.label}", ours.run, runs, synchronize=platform.synchronize)
    assert ours.error(results["ours"]) < 1e-2
