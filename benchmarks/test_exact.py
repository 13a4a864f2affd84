import dataclasses

import pytest

from torchsketch.bench._cases import EXACT
from torchsketch.bench._contenders import contenders
from torchsketch.bench._platforms import platform_named


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("case", EXACT, ids=lambda case: case.label.removesuffix(" float32"))
def test_exact(compare, case, dtype):
    case = dataclasses.replace(case, dtype=dtype)
    ours, *peers = contenders(case, platform_named("torch-cpu"))
    if case.task == "pinv":
        peers += contenders(case, platform_named("numpy"))[1:]
    results = compare(case.label, ours.run, {peer.name: peer.run for peer in peers})
    assert ours.error(results["ours"]) < (1e-2 if dtype == "float32" else 1e-9)
