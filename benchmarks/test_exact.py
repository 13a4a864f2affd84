import dataclasses

import pytest
import torch

from torchsketch.bench._cases import EXACT, TALL, Case
from torchsketch.bench._contenders import contenders
from torchsketch.bench._platforms import platform_named
from torchsketch.bench._timing import race

DTYPES = ["float32", "float64"]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", EXACT, ids=lambda case: case.label.removesuffix(" float32"))
def test_exact(compare, case, dtype):
    case = dataclasses.replace(case, dtype=dtype)
    ours, *peers = contenders(case, platform_named("torch-cpu"))
    if case.task == "pinv":
        peers += contenders(case, platform_named("numpy"))[1:]
    results = compare(case.label, ours.run, {x.name: x.run for x in peers if x.kernel is None})
    assert ours.error(results["ours"]) < (1e-2 if dtype == "float32" else 1e-9)


@pytest.mark.parametrize(
    "case", [*TALL, Case("lstsq", 1, 100_000, 1536)], ids=lambda case: case.label
)
def test_where_the_sketch_overtakes(compare, case):
    direct, sketch, *_, gels = contenders(case, platform_named("torch-cpu"))
    results = compare(
        f"sketched {case.label}", sketch.run, {"direct": direct.run, "gels": gels.run}
    )
    atol = 40 * torch.finfo(results["ours"].dtype).eps
    torch.testing.assert_close(results["ours"], results["direct"], rtol=0, atol=atol)


@pytest.mark.parametrize("dtype", DTYPES)
def test_arithmetic_rate(benchmark, record, dtype):
    """Operations are counted as for LAPACK's QR, its Q and a triangular solve."""
    shapes = [(8, 8), (16, 16), (32, 32), (128, 64), (512, 256), (4096, 512)]
    square = torch.randn(1536, 1536, dtype=getattr(torch, dtype))
    runs, operations = {"matmul": lambda: square @ square}, {"matmul": 2 * 1536**3}
    for case in (
        x for x in EXACT if x.task == "pinv" and not x.rank and (x.rows, x.columns) in shapes
    ):
        (m, n), case = (case.rows, case.columns), dataclasses.replace(case, dtype=dtype)
        runs[f"{m}x{n}"] = contenders(case, platform_named("torch-cpu"))[0].run
        operations[f"{m}x{n}"] = case.batch * (5 * m * n * n - 4 * n**3 / 3)
    timings = benchmark.pedantic(race, (runs,), {"seconds": 5})
    rates = [f"{operations[name] / x.median / 1e9:.3g} {name}" for name, x in timings.items()]
    record(f"GFLOP/s in {dtype}", ", ".join(rates))
