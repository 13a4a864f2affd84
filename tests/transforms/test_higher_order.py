import numpy as np
import pytest
import torch
from support.derivatives import CUT, SMOOTH, as_scalar, central_difference, problem
from torch.func import grad, hessian, jacfwd, jacrev, jvp
from torch.testing import assert_close

SHAPES = pytest.mark.parametrize(("m", "n"), [(4, 3), (3, 4)])


@SHAPES
@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_double_backward(rng, name, m, n, dtype):
    function, arguments = problem(name, rng, m, n, dtype)
    assert torch.autograd.gradgradcheck(
        function, arguments, fast_mode=True, check_fwd_over_rev=True
    )


def along_a_line(function, arguments):
    """The function of two numbers that moves all arguments in two random directions."""
    planes = [torch.randn(*x.shape, 2, dtype=x.dtype) / 10 for x in arguments]
    loss = as_scalar(function)
    return lambda t: loss(*[x.detach() + p @ t for x, p in zip(arguments, planes, strict=True)])


@SHAPES
@pytest.mark.parametrize("name", SMOOTH)
def test_every_nesting_of_the_modes_gives_the_hessian(rng, name, m, n):
    f, t = along_a_line(*problem(name, rng, m, n)), torch.zeros(2, dtype=torch.float64)
    expected = torch.stack([central_difference(grad(f), [t], [d]) for d in torch.eye(2).double()])
    for second in (hessian(f), jacfwd(jacfwd(f)), jacrev(jacfwd(f)), jacrev(jacrev(f))):
        assert_close(second(t), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["pinv-deficient", "lstsq-deficient", "lstsq-ridge"])
def test_third_derivatives(rng, name):
    f = along_a_line(*problem(name, rng, 4, 3))
    t, direction = torch.zeros(2).double(), torch.tensor([1.0, -0.5]).double()
    expected = central_difference(hessian(f), [t], [direction])
    assert_close(jvp(hessian(f), (t,), (direction,))[1], expected, rtol=1e-6, atol=1e-6)


@SHAPES
@pytest.mark.parametrize("name", CUT)
def test_second_derivatives_under_a_real_cut_raise(rng, name, m, n):
    f, t = along_a_line(*problem(name, rng, m, n)), torch.zeros(2, dtype=torch.float64)
    assert_close(jacfwd(f)(t), jacrev(f)(t))
    for second in (hessian(f), jacfwd(jacfwd(f)), jacrev(jacfwd(f)), jacrev(jacrev(f))):
        with pytest.raises(NotImplementedError, match="second derivatives"):
            second(t)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.autograd.functional.hessian(f, t)
