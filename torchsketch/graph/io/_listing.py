"""What passes between the parts of the reader: the request, and the arcs that were found."""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from torchsketch._core import HostArray
from torchsketch.graph.structure import Column, Decision

Choice: TypeAlias = Column | None


@dataclass
class Request:
    """The arguments of `read_graph` that have these names."""

    source: Choice = None
    target: Choice = None
    weight: Choice = "auto"
    header: bool | None = None
    comments: bool | None = None
    delimiter: str | None = None
    #: Labels that are known to be nodes.
    known: Container[str] = ()
    #: Each choice that was not clear, with the argument that settles it.
    doubts: list[str] = field(default_factory=list)

    @property
    def names_columns(self) -> bool:
        return (self.source, self.target) != (None, None) or self.weight not in ("auto", None)


class Listing(NamedTuple):
    labels: Sequence[Any]
    #: Shape (m, 2): node numbers, as often and in the directions that the file has them.
    arcs: HostArray
    weights: HostArray | None
    decision: Decision
    #: The line of an arc, in a format that has lines.
    line_of: Callable[[int], int] | None = None
