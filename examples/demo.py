"""Fits a plane to every patch of a photograph, and differentiates through the fits.

Each pixel counts for less the more it differs from its patch's centre, so that a plane does not
reach across an edge. That gives every patch a design matrix of its own. The photograph is the
one that scikit-learn ships (china.jpg, by danielbuechele on Flickr, CC BY 2.0).
"""

import statistics
import time

import torch
from sklearn.datasets import load_sample_image

import torchsketch

SIDE = 5


def patches():
    """The gray levels of the photograph in [0, 1], one patch a row."""
    image = torch.tensor(load_sample_image("china.jpg").mean(axis=2) / 255, dtype=torch.float32)
    return image.unfold(0, SIDE, SIDE).unfold(1, SIDE, SIDE).reshape(-1, SIDE * SIDE)


def weighted_system(pixels):
    offsets = torch.arange(SIDE, dtype=pixels.dtype) - SIDE // 2
    grid = torch.cartesian_prod(offsets, offsets)
    design = torch.cat([torch.ones(SIDE * SIDE, 1, dtype=pixels.dtype), grid], dim=1)
    roots = (1 + ((pixels - pixels[:, SIDE * SIDE // 2, None]) / 0.1) ** 2).rsqrt()[..., None]
    return (roots * design).requires_grad_(), (roots * pixels[..., None]).requires_grad_()


def fit_and_differentiate(lstsq, A, B):
    """The planes, and the gradients of their summed squared slopes."""
    planes = lstsq(A, B).solution
    return planes.detach(), *torch.autograd.grad(planes[:, 1:].square().sum(), (A, B))


def median_seconds(lstsq, A, B):
    times = []
    for _ in range(9):
        start = time.perf_counter()
        fit_and_differentiate(lstsq, A, B)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def main():
    A, B = weighted_system(patches())
    print(f"{len(A):,} weighted plane fits, each {A.shape[1]}x{A.shape[2]} in float32")
    print(f"kernel: {torchsketch.kernel_for(A, B)}, threads: {torch.get_num_threads()}")

    ours = fit_and_differentiate(torchsketch.lstsq, A, B)
    reference = fit_and_differentiate(torch.linalg.lstsq, A.double(), B.double())
    print("agreement with torch.linalg.lstsq in float64 (relative error):")
    for name, x, y in zip(
        ["planes", "gradient in A", "gradient in B"], ours, reference, strict=True
    ):
        print(f"  {name:14} {float((x - y).norm() / y.norm()):.1e}")

    fast, slow = (median_seconds(f, A, B) for f in (torchsketch.lstsq, torch.linalg.lstsq))
    print(f"forward plus backward: {fast * 1e3:.1f} ms, torch {slow * 1e3:.1f} ms")
    print(f"speed-up: {slow / fast:.1f}x")


if __name__ == "__main__":
    main()
