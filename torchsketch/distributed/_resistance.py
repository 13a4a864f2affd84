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
    """`graph.effective_resistance(method="sketch")`, with each rank solving a share of the probes.

    Every rank passes the same graph, with torch weights, and the same other arguments. All get the
    one-process result for that seed, up to rounding. A rank sends one number for each pair;
    with `eps`, once for each look at whether to stop.
    Gradients and bad input are treated as in `distributed.lstsq`.

    Args:
        group: A process group; by default all processes.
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
