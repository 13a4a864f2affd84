"""Differentiable problems, and finite differences to check them against."""

import numpy as np
import torch

from torchsketch import lstsq, pinv

from .matrices import gaussian, of_rank, with_spectrum


def _fit(**options):
    def solve(A, B, weights=None, ridge=None):
        return lstsq(A, B, weights=weights, ridge=ridge, **options)[:2]

    return solve


def smooth_problems(rng, m, n, dtype=np.float64):
    """Functions with derivatives of every order, each with its NumPy arguments."""
    size = min(m, n)
    A, B = of_rank(rng, (2,), m, n, size, dtype, 3), gaussian(rng, (2, m, 2), dtype)
    C, R = of_rank(rng, (2,), m, 2, 2, dtype, 2), of_rank(rng, (2,), 2, n, 2, dtype, 2)
    weights, ridge = rng.uniform(0.5, 2, (2, m)), np.array([0.1, 0.5])
    return {
        "pinv": (pinv, [A]),
        "pinv-repeated": (pinv, [of_rank(rng, (2,), m, n, size, dtype, 1)]),
        "pinv-deficient": (lambda C, R: pinv(C @ R), [C, R]),
        "pinv-noise-cut": (lambda C, R: pinv(C @ R, rtol=1e-9), [C, R]),
        "pinv-ridge": (lambda A, ridge: pinv(A, ridge=ridge), [C @ R, ridge]),
        "lstsq": (_fit(), [A, B]),
        "lstsq-broadcast": (_fit(), [A, B[0, :, 0]]),
        "lstsq-deficient": (lambda C, R, *rest: _fit()(C @ R, *rest), [C, R, B, weights]),
        "lstsq-ridge": (_fit(), [C @ R, B, weights, ridge]),
        "lstsq-equilibrated": (
            lambda C, R, *rest: _fit(equilibrate=True)(C @ R, *rest),
            [C, R, B, weights],
        ),
    }


def cut_problems(rng, m, n, dtype=np.float64):
    """Functions whose cutoff drops singular values that are not noise, some of them repeated."""
    sigma = (
        np.r_[2, 2, np.full(min(m, n) - 2, 0.5)],
        np.r_[3, 2, np.linspace(0.6, 0, min(m, n) - 2)],
    )
    A, B = with_spectrum(rng, (2,), m, n, sigma, dtype), gaussian(rng, (2, m, 2), dtype)
    weights, ridge = rng.uniform(0.8, 1.2, (2, m)), np.array([0.1, 0.5])
    return {
        "pinv-cut": (lambda A: pinv(A, rtol=0.4), [A]),
        "pinv-cut-ridge": (lambda A, ridge: pinv(A, atol=1.0, ridge=ridge), [A, ridge]),
        "lstsq-cut": (_fit(rtol=0.4), [A, B, weights]),
        "lstsq-cut-ridge": (_fit(atol=1.0), [A, B, weights, ridge]),
    }


SMOOTH = list(smooth_problems(np.random.default_rng(0), 4, 3))
CUT = list(cut_problems(np.random.default_rng(0), 4, 3))


def problem(name, rng, m, n, dtype=np.float64, array=torch.tensor):
    """A function, and tensors that require gradients."""
    problems = smooth_problems if name in SMOOTH else cut_problems
    function, arguments = problems(rng, m, n, dtype)[name]
    return function, [array(x).requires_grad_() for x in arguments]


def as_scalar(function):
    """A real function of all of the outputs."""

    def scalar(*arguments):
        outputs = function(*arguments)
        parts = [x.flatten() for x in (outputs if isinstance(outputs, tuple) else [outputs])]
        values = torch.cat(parts)
        return (values * torch.arange(len(values), device=values.device).cos()).sum().real

    return scalar


def central_difference(function, arguments, directions, step=1e-6):
    """The directional derivative by the five-point formula."""

    def at(t):
        return function(*[x.detach() + t * d for x, d in zip(arguments, directions, strict=True)])

    return (8 * (at(step) - at(-step)) - (at(2 * step) - at(-2 * step))) / (12 * step)
