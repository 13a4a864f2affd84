"""The libraries, devices and kernels that conformance tests run on."""

from collections.abc import Callable
from dataclasses import dataclass

import array_api_strict
import numpy as np
import torch

from torchsketch.bench._platforms import platform_named

#: docs/derivatives.md lists what this torch cannot do.
IS_OLDEST_TORCH = torch.__version__.startswith("2.5.")


@dataclass
class Library:
    """Moves NumPy arrays to a library and back."""

    array: Callable
    _host: Callable

    def host(self, x):
        """A result as a NumPy array, once it is shown to have the library and device of inputs."""
        example = self.array(np.zeros(1))
        assert isinstance(x, (type(example), np.generic) if self is NUMPY else type(example))
        assert getattr(x, "device", "cpu") == getattr(example, "device", "cpu")
        return np.asarray(self._host(x))

    def call(self, function, *arguments, **options):
        """Calls with every NumPy argument converted, and converts the results back."""

        def convert(x):
            return self.array(x) if isinstance(x, np.ndarray) else x

        result = function(*map(convert, arguments), **{k: convert(v) for k, v in options.items()})
        if not isinstance(result, tuple):
            return self.host(result)
        parts = [self.host(x) for x in result]
        return type(result)(*parts) if hasattr(result, "_fields") else tuple(parts)


def torch_on(device):
    return Library(lambda x: torch.tensor(x.copy(), device=device), lambda x: x.numpy(force=True))


def on_gpu(name):
    """torch or CuPy on CUDA. Raises Unavailable without a device."""
    if name == "torch":
        platform_named("torch-cuda")
        return torch_on("cuda")
    cupy = platform_named("cupy").library
    return Library(cupy.array, cupy.asnumpy)


_HOST, _SECOND_DEVICE = array_api_strict.Device("CPU_DEVICE"), array_api_strict.Device("device1")

NUMPY = Library(np.array, np.asarray)
TORCH = torch_on("cpu")
STRICT = Library(
    lambda x: array_api_strict.asarray(x, device=_SECOND_DEVICE),
    lambda x: np.from_dlpack(x.to_device(_HOST)),
)
