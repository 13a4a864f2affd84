"""Apple's GPUs, by a stand-in that keeps their limits: no float64, no factorizations, and no mixing
with CPU tensors."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map_only

import torchsketch
from torchsketch import graph, nn, sensors

MPS = torch.device("mps", 0)
FACTORIZATIONS = ("qr", "svd", "eigh", "eigvalsh", "cholesky", "solve", "geqrf", "lu_factor_ex")


def is_on_mps(x):
    return getattr(x, "on_mps", False)


class StandIn(TorchFunctionMode):
    """Tensors stay on the CPU. Those that are marked say that they are on MPS."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            answers = {"device": MPS, "is_mps": True, "is_cpu": False}
            if is_on_mps(args[0]) and function.__self__.__name__ in answers:
                return answers[function.__self__.__name__]
        given = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x)]
        target = kwargs.get("device") or next(
            (x for x in args if isinstance(x, torch.device)), None
        )
        if target is not None:
            args = [torch.device("cpu") if isinstance(x, torch.device) else x for x in args]
            kwargs |= {"device": "cpu"} if "device" in kwargs else {}
        stays = target is None and name != "cpu" and any(map(is_on_mps, given))
        if stays:
            assert name.removeprefix("linalg_") not in FACTORIZATIONS
            assert all(is_on_mps(x) or not x.ndim for x in given) or name in (
                "copy_",
                "__getitem__",
            )
        result = function(*args, **kwargs)
        if name in ("to", "cpu") and result is args[0] and not stays:
            result = result.clone()
        if stays or (target is not None and torch.device(target).type == "mps"):
            tree_map_only(
                torch.Tensor, self.mark, list(result) if isinstance(result, tuple) else result
            )
        return result

    @staticmethod
    def mark(x):
        assert x.dtype not in (torch.float64, torch.complex128)
        x.on_mps = True


def road(device):
    edges = torch.tensor([[0, 1, 1, 2, 2, 0], [1, 0, 2, 1, 0, 2]])
    return graph.Graph.from_edge_index(edges, torch.ones(6, device=device))


def sketched_layer(A):
    layer = nn.SketchedPseudoInverse(3, seed=0)
    layer.seed_state = layer.seed_state.to(A.device)
    return layer(A)


CASES = {
    "pinv": lambda A: torchsketch.pinv(A, ridge=np.float64(0.1)),
    "lstsq": lambda A: torchsketch.lstsq(A, np.arange(30.0).tolist(), weights=[2.0] * 30).solution,
    "sketched lstsq": lambda A: (
        torchsketch.lstsq(A.repeat(9, 1), A[:, 0].repeat(9), method="sketch").solution
    ),
    "sketched_pinv": lambda A: torchsketch.sketched_pinv(A, 3, seed=0).to_dense(),
    "randomized_svd": lambda A: torchsketch.randomized_svd(A, 3, seed=0)[1],
    "cur": lambda A: torchsketch.cur(A, 3, seed=0).to_dense(),
    "subspaces": lambda A: torchsketch.fundamental_subspaces(A)[0].abs(),
    "sensors": lambda A: sensors.place_sensors(A, 4),
    "resistances": lambda A: graph.effective_resistance(road(A.device)),
    "sketched resistances": lambda A: graph.effective_resistance(road(A.device), probes=8, seed=0),
    "resistance layer": lambda A: nn.EffectiveResistance(road(A.device), learn_weights=False)(),
    "sketched layer": sketched_layer,
}


@pytest.mark.parametrize("name", CASES)
def test_results_are_those_of_the_cpu(rng, name):
    A = torch.randn(30, 6)
    expected = CASES[name](A)
    with StandIn():
        found = CASES[name](A.to(MPS))
        assert found.device == MPS
    assert_close(found, expected, rtol=1e-4, atol=1e-5)


def test_gradients_pass_through_the_cpu(rng):
    A = torch.randn(30, 6, requires_grad=True)
    with StandIn():
        X = torchsketch.pinv(A.to(MPS))
    assert_close(*(torch.autograd.grad(x.sum(), A) for x in (X, torch.linalg.pinv(A))))
