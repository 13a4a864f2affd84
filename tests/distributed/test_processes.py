"""Real gloo processes on the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support.libraries import IS_OLDEST_TORCH

from torchsketch import distributed

HERE = Path(__file__).parent
TREE = "least_squares default_cutoff_and_vectors traffic_does_not_grow_with_the_rows subgroups"


@pytest.mark.parametrize(
    ("size", "scenarios"),
    [
        (2, f"{TREE} bad_input_raises_everywhere resistances data_parallel dtensors"),
        (5, f"{TREE} resistances"),
    ],
    ids=["two", "five"],
)
def test_scenarios(tmp_path, size, scenarios):
    if IS_OLDEST_TORCH:  # Its DTensor cannot even be indexed.
        scenarios = scenarios.removesuffix(" dtensors")
    loopback = "lo" if sys.platform == "linux" else "lo0"
    path = os.pathsep.join([str(HERE.parent), *sys.path])
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "PYTHONPATH": path}
    command = [sys.executable, HERE / "scenarios.py", tmp_path / "store"]
    processes = [
        subprocess.Popen(
            [*command, str(rank), str(size), *scenarios.split()],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(size)
    ]
    try:
        printed, errors = zip(*(x.communicate(timeout=240) for x in processes), strict=True)
    finally:
        for process in processes:
            process.kill()
    assert [x.returncode for x in processes] == [0] * size, "\n".join(errors)
    assert all(text.split()[-1] == scenarios.split()[-1] for text in printed)


def test_without_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        distributed.lstsq(torch.eye(2), torch.ones(2))
