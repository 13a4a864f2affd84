"""The resistance sketch, with its probes spread over processes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from torchsketch._core import Array, ArrayLike, ArrayOut, HostArray, backend_of
from torchsketch.backends.torch import Group
from torchsketch.distributed._checks import digest, require_tensor
from torchsketch.graph import Subject, answer, context_of, resistance_query, sketch_of
from torchsketch.graph.structure import Graph, pairs_of


class _AllRanksKnowError(RuntimeError):
    """Another rank has failed and told the others, so they need not tell each other."""


def _pooled(team: Group, like: Array, values: HostArray) -> HostArray:
    """The sum over the ranks, by which all decide alike whether the probes so far are enough."""
    try:
        with team.agreeing():
            pass
    except RuntimeError as error:
        raise _AllRanksKnowError(error) from error
    backend = backend_of(like)
    return backend.to_host(team.summed(backend.from_host(values, like)))


def effective_resistance(
    g: Graph,
    pairs: ArrayLike | None = None,
    *,
    eps: float | None = None,
    probes: int | None = None,
    seed: int | None = None,
    group: Any = None,
) -> ArrayOut:
    """The sketch of `torchsketch.graph.effective_resistance`, with its probes shared among ranks.

    Every rank passes the same arguments. A rank sends one number for each pair; with `eps`, it does
    so for each look at whether to stop. Gradients are as in `torchsketch.distributed.lstsq`.

    Parameters
    ----------
    g : Graph
        With torch weights.
    pairs : array_like of int, shape (k, 2), optional
        Numbers of nodes; by default the graph's edges.
    eps : float, optional
        Allows each value to be off by a factor 1 +- eps, with probability 99%.
    probes : int, optional
        In place of `eps`, the size of the whole sketch.
    seed : int, optional
        Seeds the sketch; None draws a fresh seed.
    group : torch.distributed.ProcessGroup, optional
        By default all processes.

    Returns
    -------
    torch.Tensor, shape (..., k)
        On every rank, the result of one process for that seed, up to rounding.

    Raises
    ------
    ValueError
        If the arguments of the ranks differ, or on a rank whose own input is bad.
    RuntimeError
        If another rank has failed. The message names that rank and the cause.

    Examples
    --------
    >>> import torch
    >>> from torchsketch.graph import Graph
    >>> import torch.distributed as dist
    >>> from torchsketch import distributed
    >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    >>> g = Graph.from_edges([[0, 1], [1, 2]], torch.tensor([2.0, 4.0]))
    >>> distributed.effective_resistance(g, probes=8, seed=0)
    tensor([0.5000, 0.2500])
    >>> dist.destroy_process_group()
    """
    team, same = Group(group), dict[str, Any]()
    with team.agreeing(same):
        wanted, sketch = pairs_of(g, pairs), sketch_of(g, eps, probes, seed)
        require_tensor("g.weights", g.weights)
        same |= {
            "the graph": (g.num_nodes, digest(g.edges)),
            "g.weights": (tuple(g.weights.shape), str(g.weights.dtype), digest(g.weights)),
            "pairs": (len(wanted), digest(wanted)),
            "(probes, seed)": (sketch.count, seed),
            "eps": eps,
        }
    seeds, needs = zip(
        *team.gathered((sketch.seed, backend_of(g.weights).is_differentiated(g.weights))),
        strict=True,
    )
    share = replace(sketch, seed=seeds[0], part=team.rank, parts=team.size)
    subject = Subject(g._topology, wanted)
    subject.pooled = partial(_pooled, team, g.weights)
    failure: BaseException | None = None
    try:
        local = answer(resistance_query(g, wanted, share), context_of(subject), g._conductances())
    except _AllRanksKnowError as error:
        raise RuntimeError(error) from None
    except Exception as error:
        failure = error
    with team.agreeing():
        if failure is not None:
            raise failure
    return g._result(team.shared([team.summed(local)], [local], any(needs))[0])
