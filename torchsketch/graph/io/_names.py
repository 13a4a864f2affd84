"""What the usual names of columns mean."""

from __future__ import annotations

import re
from collections.abc import Sequence

# These make a row a header.
_SOURCES = {"source", "from", "src", "node1", "nodea", "id1", "fromnodeid", "fromnode", "origin"}
_TARGETS = {"target", "to", "dst", "node2", "nodeb", "id2", "tonodeid", "tonode", "destination"}
# These are labels about as often, so they count only in a row that is a header for other reasons.
_LIKELY_NODES = [
    (re.compile(source), re.compile(target))
    for source, target in [
        (r"(from|source|src|origin).*", r"(to(?!tal)|target|dst|dest|sink).*"),
        (r".*(from|source)", r".*(to|target)"),
        ("u", "v"),
        ("i|row", "j|col|column"),
        ("fbus", "tbus"),
        ("(start|tail|parent)(node|id)?", "(end|head|child)(node|id)?"),
        ("von|de", "nach|a|à"),
    ]
]
_RESISTANCE = re.compile(r"resistances?(\W.*|ohms?)?|r?ohms?|widerstand")
_WEIGHT = re.compile(r"(edge)?weights?|conductances?(\W.*)?|value|leitwert|gewicht")
_MEASURE = re.compile(r"w|(cost|length|dist|capacity|count|strength|score|similarity).*")
_NO_MEASURE = re.compile(
    r"key|(edge|line|link|row)?(id|index|no)|line|edge|label|type|year|date|time(stamp)?"
)
# The nodes are looked for among this many first columns.
_MOST_SEARCHED = 1000


def plain(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name.lower())


def usual_nodes(names: Sequence[str]) -> tuple[int, int] | None:
    bare = list(map(plain, names[:_MOST_SEARCHED]))
    source, target = (
        [k for k, x in enumerate(bare) if x in known] for known in (_SOURCES, _TARGETS)
    )
    return (source[0], target[0]) if source and target else None


def likely_nodes(names: Sequence[str]) -> tuple[int, int] | None:
    if numbered := usual_nodes(names):
        return numbered
    bare = list(map(plain, names[:_MOST_SEARCHED]))
    for patterns in _LIKELY_NODES:
        source, target = ([k for k, x in enumerate(bare) if one.fullmatch(x)] for one in patterns)
        if len(source) == len(target) == 1 and source != target:
            return source[0], target[0]
    return None


def names_an_index(name: str) -> bool:
    """Return whether a column's name is what pandas and R leave above the row labels."""
    return name in ("", "Unnamed: 0", "...1")


def names_a_resistance(name: str) -> bool:
    return _RESISTANCE.fullmatch(plain(name)) is not None


def names_a_weight(name: str) -> bool:
    return _WEIGHT.fullmatch(plain(name)) is not None or names_a_resistance(name)


def names_a_measure(name: str) -> bool:
    """Return whether it is likely the weight, if no column is called so."""
    return _MEASURE.fullmatch(plain(name)) is not None


def names_no_measure(name: str) -> bool:
    return _NO_MEASURE.fullmatch(plain(name)) is not None
