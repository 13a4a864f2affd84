"""Operations that an autograd engine treats as one step, with derivative rules of their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from torchsketch.backends._base import Array, Backend


class Call(NamedTuple):
    """One application of a primitive. Absent operands are None; `outputs` is empty before it."""

    backend: Backend
    operands: Sequence[Array]
    settings: Sequence[int]
    outputs: Sequence[Array] = ()


PRIMITIVES: dict[str, Primitive] = {}


@dataclass(frozen=True)
class Primitive:
    """An operation on operands that all have the same batch shape.

    `forward` may read values and call kernels. `jvp` and `vjp` must be made of differentiable
    operations and other primitives, and get None for a tangent or cotangent that is zero.
    """

    name: str
    forward: Callable[[Call], Sequence[Array]]
    #: The shape and dtype of each output.
    describe: Callable[[Call], Sequence[tuple[tuple[int, ...], Any]]]
    jvp: Callable[[Call, Sequence[Array]], Sequence[Array]]
    #: Takes the cotangents, and which operands need a gradient.
    vjp: Callable[[Call, Sequence[Array], Sequence[bool]], Sequence[Array]]
    #: Replaces `vjp` when its result will not be differentiated, unless it returns None.
    fused_vjp: Callable[[Call, Sequence[Array], Sequence[bool]], Sequence[Array] | None] | None = (
        None
    )

    def __post_init__(self) -> None:
        PRIMITIVES[self.name] = self
