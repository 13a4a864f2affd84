"""Problems and the routes that they take."""

import pytest

from torchsketch.linalg._route import Problem, Route, choose_route, may_decline, next_route

TABLE = [
    (Problem("pinv", 0, 3), "EMPTY"),
    (Problem("lstsq", 5, 3, items=0), "EMPTY"),
    (Problem("pinv", 3, 3, items=10**6), "KERNEL"),
    (Problem("pinv", 3, 3, kernels=None), "HOUSEHOLDER"),
    (Problem("pinv", 640, 640), "KERNEL"),
    (Problem("pinv", 641, 641), "HOUSEHOLDER"),
    (Problem("pinv", 1024, 4096), "KERNEL"),
    (Problem("pinv", 1025, 9000), "HOUSEHOLDER"),
    (Problem("lstsq", 30, 5, nrhs=1025), "HOUSEHOLDER"),
    (Problem("gradients", 1000, 256), "KERNEL"),
    (Problem("gradients", 1000, 257), "HOUSEHOLDER"),
    (Problem("lstsq", 2000, 2000, kernels="cuda"), "KERNEL"),
    (Problem("lstsq", 99, 48, is_complex=True), "EMBEDDED"),
    (Problem("lstsq", 99, 49, is_complex=True), "HOUSEHOLDER"),
    (Problem("lstsq", 8, 4, is_complex=True, kernels="cuda"), "HOUSEHOLDER"),
    (Problem("solves", 99, 25, items=50, sharing=50), "SHARED"),
    (Problem("solves", 99, 24, items=50, sharing=50), "KERNEL"),
    (Problem("lstsq", 32_000, 384), "SKETCH"),
    (Problem("lstsq", 32_000, 383), "KERNEL"),
    (Problem("lstsq", 32_000, 384, nrhs=2), "KERNEL"),
    (Problem("lstsq", 32_000, 384, is_row_major=False), "KERNEL"),
    (Problem("lstsq", 32_000, 384, method="direct"), "KERNEL"),
    (Problem("pinv", 32_000, 384), "KERNEL"),
    (Problem("lstsq", 208, 10, method="sketch"), "SKETCH"),
    (Problem("lstsq", 10, 208, method="sketch"), "SKETCH"),
    (Problem("lstsq", 207, 10, method="sketch"), "KERNEL"),
    (Problem("lstsq", 208, 10, is_dense=False), "SKETCH"),
    (Problem("lstsq", 207, 10, is_dense=False), "DENSIFY"),
    (Problem("lstsq", 208, 10, nrhs=0, is_dense=False), "DENSIFY"),
]


@pytest.mark.parametrize(("problem", "route"), TABLE)
def test_the_first_route(problem, route):
    assert choose_route(problem).name == route


@pytest.mark.parametrize(
    ("problem", "routes"),
    [
        (Problem("lstsq", 50, 20), "KERNEL"),
        (Problem("lstsq", 500, 200, kernels="cuda"), "KERNEL"),
        (Problem("lstsq", 32_000, 384), "SKETCH KERNEL HOUSEHOLDER DROP_FIRST SORTED"),
        (Problem("pinv", 8, 4, is_complex=True), "EMBEDDED HOUSEHOLDER DROP_FIRST SORTED"),
    ],
)
def test_the_order_of_hand_overs(problem, routes):
    taken = [choose_route(problem)]
    while may_decline(taken[-1], problem):
        taken.append(next_route(taken[-1], problem))
    assert taken == [Route[name] for name in routes.split()]
