"""Problems and the routes that they take."""

import pytest

from torchsketch.linalg._plan import routes_for
from torchsketch.linalg._routes import Problem, Route, choose_route

SPARSE = Problem("lstsq", 100_000, 2000, is_dense=False, entries=10**6)
CUDA = Problem("lstsq", 10**6, 20, kernels="cuda")
MANY = Problem("lstsq", 64, 16, items=2048, sharing=2048, kernels="cuda")
PORTABLE = "HOUSEHOLDER DROP_FIRST SORTED"
TABLE = [
    (Problem("pinv", 0, 3), "EMPTY"),
    (Problem("lstsq", 5, 3, items=0), "EMPTY"),
    (Problem("pinv", 3, 3, items=10**6), "LANES"),
    (Problem("pinv", 3, 3, kernels=None), "HOUSEHOLDER"),
    (Problem("lstsq", 128, 8), "LANES"),
    (Problem("lstsq", 129, 8), "GRAM_IN_DOUBLE"),
    (Problem("lstsq", 128, 9), "GRAM_IN_DOUBLE"),
    (Problem("lstsq", 8, 129), "GRAM_IN_DOUBLE"),
    (Problem("lstsq", 129, 8, is_single=False), "GRAM"),
    (Problem("lstsq", 1000, 64), "GRAM_IN_DOUBLE"),
    (Problem("lstsq", 1000, 65), "GRAM"),
    (Problem("lstsq", 140, 100), "GRAM_IN_DOUBLE"),
    (Problem("lstsq", 20_000, 4096), "GRAM"),
    (Problem("lstsq", 20_000, 4097), "HOUSEHOLDER"),
    (Problem("pinv", 1000, 64), "GRAM_IN_DOUBLE"),
    (Problem("pinv", 1000, 64, 64, is_single=False), "KERNEL"),
    (Problem("pinv", 641, 640), "KERNEL"),
    (Problem("pinv", 642, 641), "HOUSEHOLDER"),
    (Problem("pinv", 1024, 4096), "KERNEL"),
    (Problem("pinv", 1025, 9000), "HOUSEHOLDER"),
    (Problem("pinv", 24, 24, 24), "LANES"),
    (Problem("pinv", 25, 25, 25), "INVERSE"),
    (Problem("lstsq", 1280, 1280), "INVERSE"),
    (Problem("lstsq", 1281, 1281), "LU"),
    (Problem("lstsq", 100, 100, is_modified=True), "GRAM_IN_DOUBLE"),
    (Problem("gradients", 4096, 512), "GRAM"),
    (Problem("gradients", 1000, 256, 256), "KERNEL"),
    (Problem("gradients", 1000, 257, 257), "HOUSEHOLDER"),
    (Problem("lstsq", 8, 4, is_complex=True), "LANES"),
    (Problem("lstsq", 99, 32, is_complex=True), "GRAM_IN_DOUBLE"),
    (Problem("lstsq", 99, 33, is_complex=True), "GRAM"),
    (Problem("pinv", 99, 48, 48, is_complex=True), "KERNEL"),
    (Problem("pinv", 99, 49, 49, is_complex=True), "HOUSEHOLDER"),
    (Problem("lstsq", 8, 4, is_complex=True, kernels="cuda"), "KERNEL"),
    (CUDA, "GRAM_IN_DOUBLE"),
    (CUDA._replace(task="gradients"), "GRAM_IN_DOUBLE"),
    (CUDA._replace(has_fast_double=False), "GRAM"),
    (CUDA._replace(has_fast_double=False, rows=10_000), "TREE"),
    (Problem("gradients", 16, 16, 16, has_inverse=True, kernels="cuda"), "PRODUCTS"),
    (Problem("gradients", 3, 3, 3, has_inverse=True, kernels="cuda"), "KERNEL"),
    (CUDA._replace(is_single=False), "TREE"),
    (CUDA._replace(columns=119), "GRAM_IN_DOUBLE"),
    (CUDA._replace(columns=120), "TREE"),
    (CUDA._replace(columns=256), "HOUSEHOLDER"),
    (CUDA._replace(rows=4095), "KERNEL"),
    (CUDA._replace(task="pinv", nrhs=20), "HOUSEHOLDER"),
    (CUDA._replace(task="pinv", nrhs=20, items=8), "KERNEL"),
    (Problem("pinv", 128, 128, 128, kernels="cuda"), "KERNEL"),
    (Problem("pinv", 129, 129, 129, kernels="cuda"), "HOUSEHOLDER"),
    (Problem("pinv", 512, 512, 512, items=8, kernels="cuda"), "KERNEL"),
    (Problem("pinv", 513, 513, 513, items=8, kernels="cuda"), "HOUSEHOLDER"),
    (MANY, "ONE_MATRIX"),
    (MANY._replace(is_weighted=True), "KERNEL"),
    (MANY._replace(sharing=1024), "KERNEL"),
    (MANY._replace(rows=8, columns=4), "KERNEL"),
    (Problem("solves", 99, 25, items=50, sharing=50), "SHARED"),
    (Problem("solves", 40, 24, items=50, sharing=50), "LANES"),
    (Problem("lstsq", 64, 16, items=20_000, sharing=20_000), "SHARED"),
    (Problem("lstsq", 64, 16, items=20, sharing=20), "LANES"),
    (Problem("lstsq", 64, 16, nrhs=256), "GRAM_IN_DOUBLE"),
    (Problem("lstsq", 64, 16, nrhs=100_000), "SPLIT"),
    (Problem("lstsq", 2000, 513, nrhs=1025), "HOUSEHOLDER"),
    (Problem("lstsq", 100_000, 1536), "SKETCH"),
    (Problem("lstsq", 100_000, 1535), "GRAM"),
    (Problem("lstsq", 90_000, 1536), "GRAM"),
    (Problem("lstsq", 100_000, 1536, nrhs=2), "GRAM"),
    (Problem("lstsq", 100_000, 1536, is_row_major=False), "GRAM"),
    (Problem("lstsq", 100_000, 1536, method="direct"), "GRAM"),
    (Problem("lstsq", 208, 10, method="sketch"), "SKETCH"),
    (Problem("lstsq", 10, 208, method="sketch"), "SKETCH"),
    (Problem("lstsq", 207, 10, method="sketch"), "GRAM_IN_DOUBLE"),
    (Problem("lstsq", 208, 10, is_dense=False), "SKETCH"),
    (Problem("lstsq", 207, 10, is_dense=False), "DENSIFY"),
    (Problem("lstsq", 208, 10, nrhs=0, is_dense=False), "DENSIFY"),
    (SPARSE, "ITERATE"),
    (SPARSE._replace(method="sketch"), "SKETCH"),
    (SPARSE._replace(nrhs=9), "SKETCH"),
    (SPARSE._replace(rows=300, columns=100, entries=900), "DENSIFY"),
    (Problem("svd", 3, 3), "LANES"),
    (Problem("svd", 40, 30), "KERNEL"),
    (Problem("svd", 3, 0), "EMPTY"),
    (Problem("svd", 3, 3, kernels=None), "LIBRARY"),
    (Problem("svd", 500, 500), "LIBRARY"),
    (Problem("svd", 10, 10**6), "SLABS"),
    (Problem("qr", 10**6, 10, kernels="cuda"), "SLABS"),
    (Problem("qr", 10, 10**6), "LIBRARY"),
    (Problem("null_vector", 3, 500), "LIBRARY"),
    (Problem("svd gradients", 10**6, 10), "LIBRARY"),
    (Problem("eigh", 128, 128, kernels="cuda"), "KERNEL"),
]


@pytest.mark.parametrize(("problem", "route"), TABLE)
def test_the_first_route(problem, route):
    assert next(x for x in routes_for(problem) if x is not Route.OWN_KERNELS).name == route


@pytest.mark.parametrize(
    ("problem", "has_own"),
    [
        (Problem("lstsq", 24, 10, items=4096), False),
        (Problem("lstsq", 24, 10, items=40_960), True),
        (Problem("pinv", 3, 3, 3, items=100_000), True),
        (Problem("lstsq", 50, 512, 5, items=256), False),
        (Problem("svd", 32, 32, 32, items=10_000), True),
        (Problem("lstsq", 10**6, 20), False),
        (Problem("lstsq", 10**6, 20, is_single=False), True),
    ],
)
def test_only_large_jobs_have_kernels_compiled_for_them(problem, has_own):
    assert (choose_route(problem._replace(kernels="cuda")) is Route.OWN_KERNELS) == has_own


@pytest.mark.parametrize(
    ("problem", "routes"),
    [
        (Problem("lstsq", 50, 20), f"LANES {PORTABLE}"),
        (Problem("lstsq", 500, 20), f"GRAM_IN_DOUBLE KERNEL {PORTABLE}"),
        (Problem("lstsq", 9000, 2000), f"GRAM {PORTABLE}"),
        (Problem("pinv", 99, 99), f"INVERSE KERNEL {PORTABLE}"),
        (Problem("pinv", 2000, 2000), f"LU {PORTABLE}"),
        (Problem("lstsq", 9000, 99, method="sketch"), f"SKETCH KERNEL {PORTABLE}"),
        (Problem("lstsq", 32_000, 384), f"GRAM SKETCH KERNEL {PORTABLE}"),
        (Problem("lstsq", 32_000, 383), f"GRAM KERNEL {PORTABLE}"),
        (SPARSE, "ITERATE SKETCH"),
        (SPARSE._replace(rows=3000), "ITERATE DENSIFY"),
    ],
)
def test_the_order_of_hand_overs(problem, routes):
    assert routes_for(problem) == tuple(Route[name] for name in routes.split())
