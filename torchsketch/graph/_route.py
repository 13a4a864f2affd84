"""Which solver takes a request for resistances, and how long it will need."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import Literal, NamedTuple, TypeAlias

from torchsketch._core import warn_caller
from torchsketch.graph.exact import plain_pattern
from torchsketch.graph.structure import GraphWarning, Topology

ResistanceMethod: TypeAlias = Literal["auto", "exact", "elimination", "sketch"]


class Route(Enum):
    #: Eliminates, then substitutes back on the resistances of every entry of the factor. Pairs that
    #: are no links join as edges of no weight. Declines if that factor does not fit in memory.
    ELIMINATION = auto()
    #: Eliminates, then follows each pair's current up the elimination tree.
    TREE_PATHS = auto()
    #: One preconditioned solve for each pair, to a tolerance near rounding.
    CONJUGATE_GRADIENTS = auto()
    #: One loose solve for each random probe, whatever the number of pairs.
    SKETCH = auto()


class Problem(NamedTuple):
    """What the choice depends on. The two functions are costly, and called only if needed."""

    nodes: int
    links: int
    largest_component: int
    pairs: int
    #: The multiply-adds of an elimination, which takes an ordering; inf if it does not fit.
    elimination_work: Callable[[], float]
    #: How many pairs would add fill to the factor.
    distant_pairs: Callable[[], int] = lambda: 0
    #: The size of the sketch, where one is allowed.
    probes: int = 0
    method: ResistanceMethod = "exact"


# Costs are in multiply-adds of elimination, measured on road, mesh and social graphs. These are
# for each node and link: of a tight solve, of a probe's loose one, and of finding an ordering.
_SOLVE_WORK, _PROBE_WORK, _ORDERING_WORK = 60, 5, 1000
# An elimination this cheap takes a fraction of a second, and is the more accurate.
_NEGLIGIBLE_WORK = 1e8
# With no more nodes and links than this, Python's share of a sketch exceeds a whole elimination.
_SMALL_GRAPH = 2000
# Distant pairs add little fill if they are this few, or if no component is larger.
FEW = 64
# A second does this many of those units, on one core of 2 GHz.
_WORK_PER_SECOND = 3e8
# A call that is expected to take longer says so first.
_PATIENT_SECONDS = 60
# With eps, the sketch of most graphs stops after this share of the probes that could be needed.
_USUAL_SHARE_OF_PROBES = 0.25


def seconds_of(route: Route, problem: Problem) -> float:
    """Return an estimate, to within a factor of about three."""
    size = problem.nodes + problem.links
    if route is Route.SKETCH:
        return problem.probes * (_PROBE_WORK * size + problem.pairs) / _WORK_PER_SECOND
    if route is Route.CONJUGATE_GRADIENTS:
        return _SOLVE_WORK * size * problem.pairs / _WORK_PER_SECOND
    work = problem.elimination_work()
    if route is Route.TREE_PATHS:
        # The last dense block takes c^3 / 3, most of the work, and each path crosses its c^2 / 2.
        work = work / 2 + problem.pairs * (3 * work) ** (2 / 3) / 2
    return float(work / _WORK_PER_SECOND)


def warn_if_long(seconds: float, remedy: str) -> bool:
    """Warn if work will take long, and return whether it will."""
    if seconds > _PATIENT_SECONDS:
        units = [("days", 86400), ("hours", 3600), ("minutes", 60)]
        name, length = next((x for x in units if seconds >= 2 * x[1]), ("seconds", 1))
        warn_caller(f"this will take about {seconds / length:,.0f} {name}; {remedy}", GraphWarning)
    return seconds > _PATIENT_SECONDS


def elimination_pays(problem: Problem, solves: float) -> bool:
    """Return whether a factorization is cheaper than that many iterative solves."""
    iterating = _SOLVE_WORK * solves * (problem.nodes + problem.links)
    return problem.elimination_work() <= max(_NEGLIGIBLE_WORK, iterating)


def _sketch_pays(problem: Problem) -> bool:
    size = problem.nodes + problem.links
    sketching = _USUAL_SHARE_OF_PROBES * problem.probes * (_PROBE_WORK * size + problem.pairs)
    if sketching < _ORDERING_WORK * size:
        return size > _SMALL_GRAPH
    return sketching < min(problem.elimination_work(), _SOLVE_WORK * size * problem.pairs)


def choose_route(problem: Problem) -> Route:
    if problem.method == "sketch" or (problem.method == "auto" and _sketch_pays(problem)):
        return Route.SKETCH
    if problem.method != "elimination" and not elimination_pays(problem, problem.pairs):
        return Route.CONJUGATE_GRADIENTS
    adds_little_fill = problem.largest_component <= FEW or problem.distant_pairs() <= FEW
    return Route.ELIMINATION if adds_little_fill else Route.TREE_PATHS


#: What ELIMINATION hands over to. Its gradient is that of the solves, with the factor.
AFTER_ELIMINATION = Route.TREE_PATHS


def takes_dense_kernel(topology: Topology, method: ResistanceMethod) -> bool:
    """Return whether each component goes to a lane or a block, with no sparse factor.

    That comes before all routes above. It costs less than a sketch of the same graphs, too.
    """
    return method != "sketch" and len(topology.edges) > 0 and topology.has_small_components


# Weightings are solved together up to this many nodes, links, pairs and entries of a factor in all.
# That makes Python's share small, and bounds the memory.
_MOST_TOGETHER = 2**20


def weightings_at_once(problem: Problem, topology: Topology, more: int = 0) -> int:
    """Return how many weightings fit in memory, if each also holds `more` numbers."""
    size = problem.nodes + problem.links + problem.pairs + more
    if 2 * size <= _MOST_TOGETHER and choose_route(problem) is not Route.SKETCH:
        size += int(plain_pattern(topology).starts[-1])
    return max(_MOST_TOGETHER // max(size, 1), 1)


def problem_of(topology: Topology, pairs: int = 0) -> Problem:
    """Return the problem of one copy with so many pairs, so that a batch changes no route."""
    single = topology.single
    largest = int(single.component_sizes.max(initial=0))
    return Problem(
        single.size, len(single.links), largest, pairs, lambda: plain_pattern(single).work
    )
