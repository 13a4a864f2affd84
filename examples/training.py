"""The options, loop and figure that the training examples share."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from tqdm import trange


def options(description, name, steps, arguments=None):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", type=torch.device, help="default: cpu")
    parser.add_argument("--steps", default=steps, type=int, help=f"default: {steps}")
    parser.add_argument("--output", default=f"{name}.png", type=Path, help="where the plot goes")
    given = parser.parse_args(arguments)
    if given.steps < 1:
        parser.error("--steps must be at least 1")
    if not given.output.parent.is_dir():
        parser.error(f"--output is in the folder {given.output.parent}, which does not exist")
    try:
        torch.zeros(1, device=given.device)
    except (RuntimeError, AssertionError) as error:
        parser.error(f"--device {given.device} is not available: {str(error).splitlines()[0]}")
    torch.manual_seed(0)
    return given


def train(parameters, loss, steps, rate):
    """Minimizes loss() with Adam, and returns its value at each step."""
    optimizer, history = torch.optim.Adam(parameters, rate), []
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps, rate / 10)
    for _ in (bar := trange(steps, disable=None)):
        optimizer.zero_grad()
        value = loss()
        value.backward()
        optimizer.step()
        schedule.step()
        history.append(value.item())
        bar.set_postfix(loss=f"{history[-1]:.3g}", refresh=False)
    return history


def figure(history, loss_name, panels):
    """A figure that starts with the loss, and the axes of `panels` more plots."""
    whole = Figure(figsize=(3.4 * (panels + 1), 3.2), layout="constrained")
    first, *others = whole.subplots(1, panels + 1)
    first.semilogy(history, linewidth=1)
    first.set(xlabel="step", title=loss_name)
    return whole, others
