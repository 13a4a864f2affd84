"""Against the formulas that people write by hand, and against QR where a fast route declines."""

from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from scipy.sparse.linalg import lsmr
from support.routes import by_route, plan_of

from torchsketch import lstsq, pinv
from torchsketch.bench._cases import BY_HAND, Case
from torchsketch.bench._contenders import contenders
from torchsketch.bench._formulas import by_normal_equations
from torchsketch.bench._inputs import matrices
from torchsketch.bench._memory import host_peak
from torchsketch.bench._platforms import platform_named
from torchsketch.linalg._routes import _qr_route

both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


@pytest.fixture
def compare(compare):
    """These cases are many and quick."""
    torch.manual_seed(0)
    return partial(compare, seconds=0.2)


def system(shape, dtype):
    """`shape` is the batch, the rows, the columns and the sides. A batch of 1 has no axis."""
    batch, m, n, nrhs = shape
    return [torch.randn(batch, m, k, dtype=dtype).squeeze(0) for k in (n, nrhs)]


def normal_equations(A, B, ridge=0):
    solve = partial(by_normal_equations, torch, A, B, ridge)
    return {"LU": solve, "Cholesky": partial(solve, cholesky=True)}


def assert_agree(ours, theirs):
    assert (ours - theirs).norm() <= 1e-3 * theirs.norm()


TALL = [
    *[(2000, 200, 6, 1), (256, 2000, 9, 1), (1, 100_000, 10, 1), (1000, 130, 16, 1)],
    *[(64, 1024, 32, 8), (100, 300, 64, 1), (32, 500, 128, 1), (1, 10_000, 100, 1)],
    *[(1, 1_000_000, 20, 1), (1, 2000, 200, 1), (1, 4096, 512, 1), (1, 20_000, 1000, 10)],
]


@both_precisions
@pytest.mark.parametrize("shape", TALL, ids=str)
def test_tall(compare, shape, dtype):
    A, B = system(shape, dtype)
    results = compare(
        f"lstsq {shape} {dtype}", lambda: lstsq(A, B).solution, normal_equations(A, B)
    )
    assert_agree(results["ours"], results["LU"])


@both_precisions
@pytest.mark.parametrize(
    "shape",
    [(8192, 3, 3), (8192, 8, 8), (4096, 16, 16), (512, 32, 32), (4096, 16, 3), (256, 128, 64)],
    ids=str,
)
def test_batches(compare, shape, dtype):
    """The shift keeps every item well conditioned, so that the formulas are right."""
    (A, B), (_, m, n) = system((*shape, 1), dtype), shape
    A += 3 * m**0.5 * torch.eye(m, n)
    if m == n:
        inverses = {"inv": partial(torch.linalg.inv, A)}
        solves = {"solve": partial(torch.linalg.solve, A, B)}
    else:
        inverses = {"LU": lambda: torch.linalg.solve(A.mT @ A, A.mT)}
        solves = normal_equations(A, B)
    assert_agree(*compare(f"batch pinv {shape} {dtype}", partial(pinv, A), inverses).values())
    results = compare(f"batch lstsq {shape} {dtype}", lambda: lstsq(A, B).solution, solves)
    assert_agree(*[*results.values()][:2])


@both_precisions
@pytest.mark.parametrize("shape", [(1, 4096, 512, 1), (64, 1024, 32, 1), (8, 75, 1600, 1)], ids=str)
def test_ridge_with_gradients(compare, shape, dtype):
    A, B = (x.requires_grad_() for x in system(shape, dtype))

    def trained(solve):
        return lambda: torch.autograd.grad(solve().square().sum(), (A, B))[0]

    peers = {name: trained(f) for name, f in normal_equations(A, B, 0.1).items()}
    ours = trained(lambda: lstsq(A, B, ridge=0.1).solution)
    results = compare(f"ridge, forward and backward {shape} {dtype}", ours, peers)
    assert_agree(results["ours"], results["LU"])


@both_precisions
@pytest.mark.parametrize(
    ("n", "sides"), [(16, (20_000, 64, 1)), (16, (64, 100_000)), (100, (500, 500, 1))], ids=str
)
def test_one_matrix_for_many_sides(compare, n, sides, dtype):
    A, B = torch.randn(sides[-2], n, dtype=dtype), torch.randn(sides, dtype=dtype)

    def by_pinv():
        X = torch.linalg.pinv(A) @ B
        return X, (B - A @ X).square().sum(-2)

    results = compare(
        f"{n} columns, B {sides} {dtype}", partial(lstsq, A, B), {"pinv(A) @ B": by_pinv}
    )
    assert_agree(results["ours"].residuals, results["pinv(A) @ B"][1])


@both_precisions
@pytest.mark.parametrize("kind", ["shifted", "rotated"])
@pytest.mark.parametrize("n", [128, 256, 512, 1024, 2048])
def test_square(compare, n, kind, dtype):
    """A Gaussian matrix plus 3 sqrt(n) I, on which LU is accurate; and one on which it is not."""
    A, b = system((1, n, n, 1), dtype)
    if kind == "shifted":
        A += 3 * n**0.5 * torch.eye(n)
    else:
        A = torch.tensor(
            matrices(Case("pinv", 1, n, n, dtype="float64", condition=10)), dtype=dtype
        )
    peers = {"solve": partial(torch.linalg.solve, A, b)}
    results = compare(f"lstsq {n}x{n} {kind} {dtype}", lambda: lstsq(A, b).solution, peers)
    assert_agree(*results.values())
    results = compare(
        f"pinv {n}x{n} {kind} {dtype}", partial(pinv, A), {"inv": partial(torch.linalg.inv, A)}
    )
    assert_agree(*results.values())


COMPLEX = [
    *[(1, 8, 4, 1), (1000, 8, 4, 1), (100, 64, 16, 1), (1, 64, 64, 1), (1, 100_000, 10, 1)],
    *[(1, 600, 300, 1), (1, 4096, 256, 1), (1, 2048, 1024, 1), (1, 300, 280, 1), (1, 256, 256, 1)],
    (1, 512, 512, 1),
]


@both_precisions
@pytest.mark.parametrize("shape", COMPLEX, ids=str)
def test_complex(compare, shape, dtype):
    A, B = system(shape, dtype.to_complex())
    gels = partial(torch.linalg.lstsq, A, B, driver="gels")
    results = compare(f"lstsq {shape} {A.dtype}", partial(lstsq, A, B), {"gels": gels})
    assert_agree(*(fit.solution for fit in results.values()))


@both_precisions
@pytest.mark.parametrize("batch", [1, 32])
@pytest.mark.parametrize("task", ["pinv", "lstsq"])
def test_small_with_gradients(compare, task, batch, dtype):
    A, B = system((batch, 6, 7, 1), dtype)
    A.requires_grad_()

    def trained(pinv, lstsq):
        solve = partial(pinv, A) if task == "pinv" else lambda: lstsq(A, B).solution
        return lambda: torch.autograd.grad(solve().sum(), A)[0]

    peers = {"torch": trained(torch.linalg.pinv, torch.linalg.lstsq)}
    results = compare(
        f"{task} of {batch} 6x7, forward and backward {dtype}", trained(pinv, lstsq), peers
    )
    assert_agree(*results.values())


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", [2000, 500, "well1850"])
def test_sparse(compare, record, request, name, dtype):
    """`lsmr` runs until its own error stops falling."""
    rng = np.random.default_rng(0)
    if name == "well1850":
        A = scipy.io.mmread(request.getfixturevalue("data") / "lstsq" / "well1850.mtx.gz")
    else:
        A = scipy.sparse.random_array(
            (100_000, name), density=10 / name, rng=rng, data_sampler=rng.standard_normal
        )
    A, b = A.tocsr().astype(dtype), rng.standard_normal(A.shape[0]).astype(dtype)
    exact = lsmr(A.astype(float), b.astype(float), atol=1e-18, btol=1e-18, maxiter=5000)[0]
    tolerance = np.finfo(dtype).eps / 4
    peers = {"lsmr": partial(lsmr, A, b, atol=tolerance, btol=tolerance, maxiter=5000)}
    results = compare(f"sparse {A.shape} {dtype}", partial(lstsq, A, b), peers)
    errors = {
        key: np.linalg.norm(x[0] - exact) / np.linalg.norm(exact) for key, x in results.items()
    }
    record(
        "distance from lsmr in float64",
        ", ".join(f"{error:.0e} {key}" for key, error in errors.items()),
    )
    assert errors["ours"] < 1e3 * np.finfo(dtype).eps


@pytest.mark.parametrize("case", BY_HAND, ids=lambda case: case.label)
def test_errors(compare, record, case):
    everyone = contenders(case, platform_named("torch-cpu"))
    results = compare(case.label, everyone[0].run, {x.name: x.run for x in everyone[1:]}, seconds=0)
    errors = [everyone[0].error(result) for result in results.values()]
    record("errors", ", ".join(f"{x:.0e} {name}" for x, name in zip(errors, results, strict=True)))
    assert errors[0] < 10 * np.finfo(case.dtype).eps * case.condition


@pytest.mark.parametrize("fault", ["rank", "condition"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "shape", [(2000, 200, 6), (64, 1024, 32), (1, 4096, 512), (512, 32, 32), (1, 256, 256)], ids=str
)
def test_falling_through(compare, shape, dtype, fault):
    """Against QR alone, on matrices that lack one rank or are too ill conditioned to admit."""
    flaw = {"rank": shape[2] - 1} if fault == "rank" else {"condition": np.finfo(dtype).eps ** -0.7}
    A = torch.tensor(matrices(Case("lstsq", *shape, dtype=dtype, **flaw)))
    B = A[..., :1].clone()
    qr = partial(by_route, _qr_route(plan_of(A, B).problem), A, B)
    results = compare(f"declined for its {fault} {shape} {dtype}", partial(lstsq, A, B), {"QR": qr})
    assert torch.equal(results["ours"].rank, results["QR"][-1])


@both_precisions
def test_ten_times_the_rows(compare, record, dtype):
    small, large = (partial(lstsq, *system((1, m, 20, 1), dtype)) for m in (1_000_000, 10_000_000))
    results = compare(f"1,000,000x20 {dtype}", small, {"10,000,000x20": large})
    record("extra bytes", f"{host_peak(small):,}; {host_peak(large):,}")
    assert all(fit.rank == 20 for fit in results.values())
