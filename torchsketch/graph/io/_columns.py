"""The third step, for columns: which hold the nodes, and which the weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torchsketch.graph.io import _names
from torchsketch.graph.io._listing import Request
from torchsketch.graph.io._messages import listed, shown
from torchsketch.graph.structure import Column, Decision


class Columns(NamedTuple):
    """Positions, and what to call every column."""

    source: int
    target: int
    weight: int | None
    ignored: list[int]
    called: Sequence[Column]

    def decision(
        self, format: str, delimiter: str | None = None, skipped_rows: int = 0
    ) -> Decision:
        source, target = self.called[self.source], self.called[self.target]
        weight = None if self.weight is None else self.called[self.weight]
        ignored = tuple(self.called[k] for k in self.ignored)
        return Decision(format, delimiter, source, target, weight, ignored, skipped_rows)


def _position(argument: str, choice: Column, called: Sequence[Column]) -> int:
    """Return the column that is meant. A name comes before a position written as text."""
    matches: list[int] = []
    if isinstance(choice, str):
        matches = [k for k, x in enumerate(called) if x == choice]
        matches = matches or [
            k
            for k, x in enumerate(called)
            if isinstance(x, str) and _names.plain(x) == _names.plain(choice)
        ]
    if (
        not matches
        and str(choice).removeprefix("-").isdecimal()
        and -len(called) <= int(choice) < len(called)
    ):
        matches = [int(choice) % len(called)]
    if len(matches) != 1:
        cause = "several columns have that name" if matches else f"the columns are {listed(called)}"
        raise ValueError(f"{argument}= is {shown(choice)}, but {cause}; positions count from 0")
    return matches[0]


def _weight_among(
    free: list[int], names: Sequence[str] | None, has_numbers: Sequence[bool], after: int
) -> int | None:
    """Return the column of weights. Without names it follows the nodes, whatever it holds."""
    later = [k for k in free if k > after]
    if names is None:
        return later[0] if later else None
    measures = [k for k in free if has_numbers[k] and _names.names_a_measure(names[k])]
    unknown = [k for k in later if has_numbers[k] and not _names.names_no_measure(names[k])]
    is_third = len(free) == 1 or not _names.usual_nodes(names)
    named = [k for k in free if _names.names_a_weight(names[k])]
    return next(iter(named + measures + unknown[:is_third]), None)


def choose_columns(
    names: Sequence[str] | None,
    has_numbers: Sequence[bool],
    request: Request,
    *,
    is_standard: bool = False,
) -> Columns:
    """Return the columns of nodes and weights. `has_numbers` tells which columns have any."""
    width, titles = len(has_numbers), names or [""] * len(has_numbers)
    called: list[Column] = [name or k for k, name in enumerate(titles)]
    asked = {"source": request.source, "target": request.target, "weight": request.weight}
    chosen = {
        role: _position(role, x, called)
        for role, x in asked.items()
        if x is not None and (role, x) != ("weight", "auto")
    }
    if len(set(chosen.values())) < len(chosen):
        raise ValueError(f"{' and '.join(x + '=' for x in chosen)} must be different columns")
    has_index = names is not None and width > 2 and _names.names_an_index(names[0])
    free = [k for k in range(has_index, width) if k not in chosen.values()]
    by_name = _names.likely_nodes(titles)
    for role, column in zip(("source", "target"), by_name or (), strict=False):
        if role not in chosen and column in free:
            chosen[role] = free.pop(free.index(column))
    guessed = [role for role in ("source", "target") if role not in chosen]
    for role in guessed:
        nodes = [k for k in free if not _names.names_a_weight(titles[k])]
        if not nodes:
            raise ValueError(
                f"the first two columns must be nodes, but the columns are {listed(called)}"
            )
        chosen[role] = free.pop(free.index(nodes[0]))
    source, target, weight = chosen["source"], chosen["target"], chosen.get("weight")
    if request.weight == "auto":
        weight = _weight_among(free, names, has_numbers, max(source, target))
    columns = Columns(
        source,
        target,
        weight,
        [k for k in range(width) if k not in (source, target, weight)],
        called,
    )
    dropped = [called[k] for k in free if k != weight]
    is_unnamed = weight is not None and not any(
        f(titles[weight]) for f in (_names.names_a_weight, _names.names_a_measure)
    )
    nodes_in_doubt = guessed and names is not None and is_unnamed
    if not is_standard and request.weight == "auto" and (dropped or nodes_in_doubt):
        request.doubts.append(
            f"it was read with the nodes in columns {listed([called[source], called[target]])} and "
            + ("all weights 1" if weight is None else f"the weights in {shown(called[weight])}")
            + f", and without {listed(dropped)}" * bool(dropped)
            + f"; {'source=, target= and ' * bool(guessed)}weight= can choose, or weight=None"
        )
    return columns
