"""How a graph's file was read."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from torchsketch.graph.structure._topology import Topology

#: Its name, or else its position from 0.
Column: TypeAlias = str | int


class Decision(NamedTuple):
    """Those fields of a Reading that a format's parser gives."""

    format: str
    delimiter: str | None = None
    source: Column | None = None
    target: Column | None = None
    weight: Column | None = None
    ignored: tuple[Column, ...] = ()
    skipped_rows: int = 0


@dataclass(frozen=True)
class Reading:
    """What `read_graph` took a file to mean. ``str`` gives it in one line.

    Attributes
    ----------
    file : str
        Its name, or that of the member of an archive.
    format : str
        As in `read_graph`.
    delimiter : str or None
        Between the fields of a table; a space stands for any blanks.
    source, target, weight : str, int or None
        The columns that were used, by name or by position from 0. The weight is None if all weights
        are 1.
    ignored : tuple
        The other columns.
    skipped_rows : int
        Comments, titles and the header of a table.
    resistances : bool
        Whether weights were taken as resistances, and not as conductances.
    self_loops : int
        How many were dropped.

    Examples
    --------
    >>> from torchsketch.graph import read_graph
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wires.csv")
    ...     _ = path.write_text("from,to,resistance\\na,b,2\\nb,c,4")
    ...     reading = read_graph(path).reading
    >>> reading.weight, reading.resistances, reading.nodes
    ('resistance', True, 3)
    """

    file: str
    format: str
    delimiter: str | None
    source: Column | None
    target: Column | None
    weight: Column | None
    ignored: tuple[Column, ...]
    skipped_rows: int
    resistances: bool
    self_loops: int
    _topology: Topology = field(repr=False, compare=False)

    @property
    def nodes(self) -> int:
        """How many nodes the graph has."""
        return self._topology.size

    @property
    def edges(self) -> int:
        """How many edges it has, once repeats are merged."""
        return len(self._topology.edges)

    @property
    def components(self) -> int:
        """How many connected components it has."""
        return len(self._topology.component_sizes)

    def __str__(self) -> str:
        def named(column: Column | None) -> str:
            return f"column {column}" if isinstance(column, int) else f"{column!r:.40}"

        def counted(count: int, noun: str) -> str:
            return f"{count:,} {noun}{'s' * (count != 1)}"

        meaning = "resistances" if self.resistances else "conductances"
        ignored = ", ".join(map(named, self.ignored[:6])) + ", ..." * (len(self.ignored) > 6)
        sizes = (self.nodes, "node"), (self.edges, "edge"), (self.components, "component")
        parts = [
            f"format {self.format}" + f", split at {self.delimiter!r}" * bool(self.delimiter),
            f"nodes from {named(self.source)} and {named(self.target)}" * (self.source is not None),
            "all conductances 1" if self.weight is None else f"{meaning} from {named(self.weight)}",
            f"ignored {ignored}" * bool(ignored),
            ", ".join(counted(*x) for x in sizes),
            f"{counted(self.skipped_rows, 'row')} skipped",
            f"{counted(self.self_loops, 'self-loop')} dropped" * bool(self.self_loops),
        ]
        return f"{repr(self.file)[1:-1]:.100}: " + "; ".join(filter(None, parts))
