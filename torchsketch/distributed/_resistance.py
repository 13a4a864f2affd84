"""The resistance sketch, with its probes spread over processes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torchsketch.backends import Array, backend_of
from torchsketch.backends._torch_group import Group
from torchsketch.distributed._checks import digest, require_tensor
from torchsketch.graph import Graph
from torchsketch.graph._resistance import pairs_of, resistance_quantity, sketch_of


def effective_resistance(
    g: Graph,
    pairs: Any = None,
    *,
    eps: float | None = None,
    probes: int | None = None,
    seed: int | None = None,
    group: Any = None,
) -> Array:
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
        local = resistance_quantity(g, wanted, share).of(g)
    return g._result(team.shared([team.summed(local)], [local], any(needs))[0])
