"""Counts a module's training calls, and repeats a count when checkpointing repeats the call.

Checkpointing restores only torch's global generators, which we leave alone. So each call is noted
with a fingerprint of its input and its place in autograd's sequence of nodes. A call made during a
backward pass is a repetition: of the matching call that is nearest to the node now running.
"""

from __future__ import annotations

import collections
import math
from typing import Any, NamedTuple

import torch

from torchsketch.backends.torch import READS_ON_HOST, AutogradPosition, autograd_position

# A repeated input may differ by the rounding of kernels that are not deterministic.
_MOST_DRIFT = 1e-2


class _Call(NamedTuple):
    seed: int
    step: int
    place: int
    fingerprint: list[float]
    #: The backward passes and nodes for which it was repeated.
    repeats: set[tuple[int, int]]


_calls: collections.deque[_Call] = collections.deque(maxlen=4096)


def _drift(a: list[float], b: list[float]) -> float:
    return math.dist(a, b) / (max(math.hypot(*a), math.hypot(*b)) or 1)


def _repeated_step(seed: int, fingerprint: list[float], position: AutogradPosition) -> int:
    place, node = position.place, position.node or ""
    calls = [call for call in list(_calls) if call.seed == seed]
    # A custom function takes its place before it runs; other nodes follow the calls they need.
    if "Checkpoint" in node:
        calls = [call for call in calls if call.place > place]
    else:
        last = place + ("Compiled" in node)
        calls = [call for call in reversed(calls) if call.place <= last]
    calls.sort(key=lambda call: _drift(call.fingerprint, fingerprint))
    if not calls or _drift(calls[0].fingerprint, fingerprint) > _MOST_DRIFT:
        raise RuntimeError(
            "SketchedPseudoInverse was called during a backward pass, but on no input that it saw "
            "in a recent forward pass; move it out of the checkpointed function"
        )
    original, occasion = calls[0], (position.backward_pass, place)
    twins = [call.step for call in calls[1:2] if call.fingerprint == original.fingerprint]
    if occasion in original.repeats and twins not in ([], [original.step]):
        raise RuntimeError(
            "one checkpointed function gave the same matrix to a SketchedPseudoInverse twice, so "
            "the two sketches cannot be told apart; checkpoint the calls separately"
        )
    original.repeats.add(occasion)
    return original.step


#: The options of an operator that reads on the host. A torch without the tag lacks the argument.
HOST_OPERATOR: dict[str, Any] = {"tags": READS_ON_HOST} if READS_ON_HOST else {}


@torch.library.custom_op("torchsketch::advance", mutates_args=["state"], **HOST_OPERATOR)
def advance(state: torch.Tensor, fingerprint: torch.Tensor) -> torch.Tensor:
    """The seed and the step of this call. `state` holds the seed and the calls so far."""
    (seed, step), position = state.tolist(), autograd_position()
    marks = fingerprint.cpu().double().nan_to_num(0, 0, 0).tolist()
    if position.node is not None:
        return state.new_tensor([seed, _repeated_step(seed, marks, position)])
    state[1] += 1
    _calls.append(_Call(seed, step + 1, position.place, marks, set()))
    return state.clone()


@advance.register_fake
def _(state: torch.Tensor, fingerprint: torch.Tensor) -> torch.Tensor:
    return torch.empty_like(state)
