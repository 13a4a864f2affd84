"""Requests for resistances and the routes that they take."""

import math

import pytest

from torchsketch.graph._route import Problem, choose_route


def problem(nodes, links, work, pairs=None, distant=0, largest=None, **options):
    """A `work` of None must not be asked for."""
    pairs = links if pairs is None else pairs
    return Problem(
        nodes, links, largest or nodes, pairs, lambda: work + 0, lambda: distant, **options
    )


ROAD, SOCIAL = (260_000, 360_000, 1e9), (50_000, 500_000, 1e13)
TABLE = [
    (problem(*ROAD), "ELIMINATION"),
    (problem(*ROAD, pairs=64, distant=64), "ELIMINATION"),
    (problem(*ROAD, pairs=65, distant=65), "TREE_PATHS"),
    (problem(*ROAD, pairs=1, distant=1), "CONJUGATE_GRADIENTS"),
    (problem(30_000, 60_000, 1e7, pairs=9000, distant=9000, largest=30), "ELIMINATION"),
    (problem(100, 300, 1e5, pairs=1, distant=1), "ELIMINATION"),
    (problem(*SOCIAL), "ELIMINATION"),
    (problem(*SOCIAL, pairs=1000), "CONJUGATE_GRADIENTS"),
    (problem(50_000, 500_000, math.inf), "CONJUGATE_GRADIENTS"),
    (problem(10, 20, None, probes=8, method="sketch"), "SKETCH"),
    (problem(50_000, 500_000, None, probes=150, method="auto"), "SKETCH"),
    (problem(500, 1000, 1e5, probes=150, method="auto"), "ELIMINATION"),
    (problem(*SOCIAL, probes=5000, method="auto"), "SKETCH"),
    (problem(*ROAD, probes=5000, method="auto"), "ELIMINATION"),
    (problem(*SOCIAL, pairs=3, probes=5000, method="auto"), "CONJUGATE_GRADIENTS"),
    (problem(*ROAD, probes=150, method="exact"), "ELIMINATION"),
]


@pytest.mark.parametrize(("asked", "route"), TABLE)
def test_the_route(asked, route):
    assert choose_route(asked).name == route
