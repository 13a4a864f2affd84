"""What every portable solver makes of a tall T: its filtered inverse, in the form F Q'.

Q has orthonormal columns, less any rows that belong to the ridge. Then (T'T + ridge)^+ = F F'. A
solver only factors. _applying.py computes each task from the factors, forward and backward.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from torchsketch._core import DECLINED, Array, Mask, replace_items
from torchsketch.linalg.solvers._scaling import Scaled
from torchsketch.linalg.solvers._truncation import Inverse


class Factors(NamedTuple):
    inverse: Inverse
    #: None if only the coordinates were asked for.
    Q: Any = None
    #: Q'B, if B was given.
    coordinates: Any = None
    #: B - T F Q'B, with each row accurate on its own scale. Valid for items of full rank.
    residual: Callable[[Array], Array] | None = None


#: Takes the problem, a B whose coordinates are all that is needed of Q, and what makes a row heavy.
Factorize: TypeAlias = Callable[[Scaled, Array | None, float], Factors]


def declining(inverse: Inverse, declined: Mask) -> Inverse:
    """Return the inverse with the rank DECLINED for the items that it would not get right."""
    return inverse._replace(rank=replace_items(inverse.rank, declined, DECLINED))
