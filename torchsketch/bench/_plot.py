"""Log-log plots as SVG, so that a report needs no plotting library."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import NamedTuple

from torchsketch.bench._tables import figure, printable

# Okabe and Ito's colours, which stay apart with any kind of colour blindness.
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM, _LINE = 680, 64, 664, 12, 300, 18


class Point(NamedTuple):
    x: float
    y: float
    #: Shown on hovering.
    note: str


def as_markup(text: str) -> str:
    return escape(printable(text))


def _axis(
    values: Sequence[float], start: int, end: int
) -> tuple[Callable[[float], float], list[float]]:
    """The position of a value, and the values to mark."""
    low, high = math.log10(min(values)) - 0.15, math.log10(max(values)) + 0.15
    steps = (1, 2, 5) if high - low < 3 else (1,)
    powers = range(math.floor(low), min(math.ceil(high), 308), math.ceil((high - low) / 8))
    ticks = [
        x for p in powers for k in steps if (x := k * 10.0**p) and low <= math.log10(x) <= high
    ]
    return lambda x: round(start + (end - start) * (math.log10(x) - low) / (high - low), 1), ticks


def _label(text: str, x: float, y: float, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" {more}>{as_markup(text)}</text>'


def _marker(index: int, x: float, y: float, note: str = "") -> str:
    colour = _COLOURS[index % len(_COLOURS)]
    fill = "white" if index // len(_COLOURS) % 2 else colour
    title = f"<title>{as_markup(note)}</title>" if note else ""
    return f'<circle cx="{x}" cy="{y}" r="3.5" fill="{fill}" stroke="{colour}">{title}</circle>'


def plot(
    series: Mapping[str, Sequence[Point]],
    x_name: str,
    y_name: str,
    *,
    joined: bool = False,
    level: float | None = None,
) -> str:
    """Empty if there are no positive points. `level` draws a dashed horizontal line."""
    series = {
        name: sorted(p for p in points if p.x > 0 and p.y > 0) for name, points in series.items()
    }
    series = {name: points for name, points in series.items() if points}
    everything = [p for points in series.values() for p in points]
    if not everything:
        return ""
    x_of, x_ticks = _axis([p.x for p in everything], _LEFT, _RIGHT)
    y_of, y_ticks = _axis([p.y for p in everything] + ([level] if level else []), _BOTTOM, _TOP)
    parts = [f'<path d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}" fill="none" stroke="#888"/>']
    for x in x_ticks:
        parts.append(f'<path d="M{x_of(x)} {_TOP}V{_BOTTOM}" stroke="#e4e4e4"/>')
        parts.append(_label(figure(x), x_of(x), _BOTTOM + 16))
    for y in y_ticks:
        parts.append(f'<path d="M{_LEFT} {y_of(y)}H{_RIGHT}" stroke="#e4e4e4"/>')
        parts.append(_label(figure(y), _LEFT - 6, y_of(y) + 4, "end"))
    if level:
        parts.append(
            f'<path d="M{_LEFT} {y_of(level)}H{_RIGHT}" stroke="#444" stroke-dasharray="5"/>'
        )
    parts.append(_label(x_name, (_LEFT + _RIGHT) / 2, _BOTTOM + 34))
    parts.append(_label(y_name, -(_TOP + _BOTTOM) / 2, 14, more='transform="rotate(-90)"'))
    columns = 2 if max(map(len, series)) < 46 else 1
    for index, (name, points) in enumerate(series.items()):
        if joined:
            path, colour = (
                "L".join(f"{x_of(p.x)} {y_of(p.y)}" for p in points),
                _COLOURS[index % len(_COLOURS)],
            )
            parts.append(f'<path d="M{path}" fill="none" stroke="{colour}"/>')
        parts += [_marker(index, x_of(p.x), y_of(p.y), p.note) for p in points]
        x, y = _LEFT + 305 * (index % columns), _BOTTOM + 56 + _LINE * (index // columns)
        parts += [_marker(index, x, y - 4), _label(name, x + 10, y, "start")]
    height = _BOTTOM + 48 + _LINE * math.ceil(len(series) / columns)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" width="{_WIDTH}" '
        f'font-family="sans-serif" font-size="12" role="img" aria-label="{y_name} by {x_name}">'
        f'<rect width="{_WIDTH}" height="{height}" fill="white"/>{"".join(parts)}</svg>'
    )
