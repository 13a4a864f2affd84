import pytest
import torch
from support.derivatives import CUT, SMOOTH, as_scalar, problem
from support.libraries import IS_OLDEST_TORCH
from support.processes import run_python
from torch.testing import assert_close

from torchsketch import lstsq, pinv


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def assert_compiles(loss, arguments, **options):
    values = [f(*arguments) for f in (torch.compile(loss, fullgraph=True, **options), loss)]
    assert_close(*values)
    assert_close(*[torch.autograd.grad(value, arguments) for value in values])


@pytest.mark.parametrize(("m", "n"), [(5, 3), (3, 5)])
@pytest.mark.parametrize("name", SMOOTH + CUT)
def test_full_graph_with_gradients(rng, name, m, n):
    function, arguments = problem(name, rng, m, n)
    assert_compiles(as_scalar(function), arguments, backend="aot_eager")


def loss(A, b):
    fit = lstsq(A, b, ridge=0.1, check_finite=True)
    return (pinv(A) * 2).sum() + fit.solution.sum() + fit.rank.sum()


def test_inductor_with_changing_shapes(kernels, rng):
    for shape in [(4, 5, 3), (7, 6, 4), (2, 3, 6)]:
        A, b = torch.randn(shape, requires_grad=True), torch.randn(shape[:2], requires_grad=True)
        assert_compiles(loss, [A, b], dynamic=True)


def test_check_finite_raises_in_a_compiled_graph():
    with pytest.raises(ValueError, match="item 0 of A"):
        torch.compile(loss, fullgraph=True, backend="aot_eager")(
            torch.full((1, 3, 2), torch.nan), torch.ones(3)
        )


def test_the_very_first_call_may_be_compiled():
    program = """
        import torchsketch, torch
        f = torch.compile(torchsketch.pinv, fullgraph=True, backend="aot_eager")
        print(f(2 * torch.eye(1)).item(), f(4 * torch.eye(1)).item())
    """
    assert run_python(program) == "0.5 0.25"


def test_eager_calls_do_not_import_the_compiler():
    program = """
        import sys, torch, torchsketch
        torchsketch.pinv(torch.eye(2, requires_grad=True)).sum().backward()
        print("torch._dynamo" in sys.modules)
    """
    assert run_python(program) == "False"


@pytest.mark.skipif(IS_OLDEST_TORCH, reason="this torch compiles again for each float")
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_schedule_of_numbers_compiles_at_most_twice(backend):
    def step(A, ridge):
        return pinv(A, ridge=ridge) + lstsq(A, A, ridge=ridge, rtol=ridge / 100).solution

    compiled, A = torch.compile(step, fullgraph=True, backend=backend), 2 * torch.eye(2)
    for count in range(12):
        with torch._dynamo.config.patch(error_on_recompile=count > 1):
            assert_close(compiled(A, 0.7**count), step(A, 0.7**count))


def test_torch_func_inside_the_compiler(rng):
    gradient = torch.vmap(
        torch.func.grad(lambda A: lstsq(A, A[:, 0].cos()).solution.sum() + pinv(A).sum())
    )
    A = torch.randn(3, 5, 2, dtype=torch.float64)
    assert_close(torch.compile(gradient, fullgraph=True, backend="aot_eager")(A), gradient(A))
