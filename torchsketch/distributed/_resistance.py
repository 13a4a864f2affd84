"""The resistance sketch, with its probes spread over processes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torchsketch._core import ArrayLike, ArrayOut, backend_of
from torchsketch.backends.torch import Group
from torchsketch.distributed._checks import digest, require_tensor
from torchsketch.graph import Subject, answer, context_of, resistance_query, sketch_of
from torchsketch.graph.structure import Graph, pairs_of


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
    one-process result for that seed, up to rounding. A rank sends one number for each pair.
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
        }
    seeds, needs = zip(
        *team.gathered((sketch.seed, backend_of(g.weights).is_differentiated(g.weights))),
        strict=True,
    )
    with team.agreeing():
        share = replace(sketch, seed=seeds[0], part=team.rank, parts=team.size)
        context = context_of(Subject(g._topology, wanted))
        local = answer(resistance_query(g, wanted, share), context, g._conductances())
    return g._result(team.shared([team.summed(local)], [local], any(needs))[0])
