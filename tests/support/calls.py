"""Counts the Python calls that the library makes."""

import sys
from pathlib import Path

import torch

import torchsketch

_FOLDER = str(Path(torchsketch.__file__).parent)


def calls_of(function):
    """How many functions of ours a warm call enters."""
    function()
    entered = []

    def see(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(_FOLDER):
            entered.append(frame.f_code.co_name)

    sys.setprofile(see)
    try:
        function()
    finally:
        sys.setprofile(None)
    return len(entered)


def with_backward(function, A):
    """The function, followed by the gradient in A of its first result."""
    cotangent = torch.ones_like(function()[0])
    return lambda: torch.autograd.grad(function()[0], A, cotangent)
