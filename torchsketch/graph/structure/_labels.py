"""From what nodes are called to their numbers."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchsketch._core import HostArray, backend_of, find_backend, warn_caller
from torchsketch.graph.structure._directions import GraphWarning


class Cells(Sequence[tuple[int, int]]):
    """The labels (row, column) of a raster, by rows."""

    def __init__(self, rows: int, columns: int) -> None:
        self.rows, self.columns = rows, columns

    def __len__(self) -> int:
        return self.rows * self.columns

    def __getitem__(self, index: Any) -> Any:
        cells = range(len(self))[index]
        return [self[k] for k in cells] if isinstance(cells, range) else divmod(cells, self.columns)

    def number(self, label: Any) -> int | None:
        if not isinstance(label, tuple) or len(label) != 2:
            return None
        is_cell = label[0] in range(self.rows) and label[1] in range(self.columns)
        return int(label[0] * self.columns + label[1]) if is_cell else None


def _numbering(labels: Sequence[Any]) -> Callable[[Any], int | None]:
    if isinstance(labels, Cells):
        return labels.number
    if isinstance(labels, range):
        return lambda x: labels.index(int(x)) if _is_whole(x) and int(x) in labels else None
    number: dict[Any, int] = {}
    for index, label in enumerate(_plain(labels)):
        number[label] = -1 if label in number else index
    return number.get


def _is_whole(x: Any) -> bool:
    return isinstance(x, numbers.Integral) or (isinstance(x, float) and x.is_integer())


def _plain(x: Any) -> Any:
    """Return x with arrays as lists of Python's own values."""
    if isinstance(x, (np.ndarray, np.generic)):
        return x.tolist()
    return x if find_backend(x) is None else backend_of(x).to_host(x).tolist()


class LabelIndex:
    def __init__(self, labels: Sequence[Any]) -> None:
        self.labels, self._number = labels, _numbering(labels)

    def _one(self, label: Any) -> int | None:
        try:
            node = self._number(label)
        except TypeError:  # it holds lists, and so is no label
            return None
        if node == -1:
            raise ValueError(f"several nodes have the label {label!r}")
        return node

    def _nested(self, given: Any) -> Any:
        given = given if type(given) in (int, str, list, tuple) else _plain(given)
        if not isinstance(given, list) and (node := self._one(given)) is not None:
            return node
        if isinstance(given, (str, bytes)) or not hasattr(given, "__iter__"):
            raise ValueError(f"the graph has no node {given!r}")
        try:
            return [self._nested(x) for x in given]
        except ValueError:
            if (node := self._one(tuple(given))) is not None:
                return node
            if isinstance(self.labels, Cells) and all(map(_is_whole, given)):
                raise ValueError(f"the graph has no node {tuple(given)!r}") from None
            raise

    def __call__(self, given: Any) -> HostArray:
        numbers = self._nested(given)
        try:
            return np.array(numbers, np.int64)
        except ValueError as error:
            raise ValueError("labels must be nested lists of equal lengths") from error


def warn_if_shuffled(labels: Sequence[Any]) -> None:
    """Warn about labels 0 to n - 1 out of order, as they are easily taken for node numbers."""
    places = list(range(len(labels)))
    if all(map(_is_whole, labels)) and labels != places and sorted(labels) == places:
        index = next(k for k in places if labels[k] != k)
        warn_caller(
            f"the order of the nodes is not that of their labels: node {index} has the label "
            f"{labels[index]}; turn labels into node numbers with index_of",
            GraphWarning,
        )
